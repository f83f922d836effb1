// Package impact works out which subscriptions gain or lose topics between two snapshots.
package impact
