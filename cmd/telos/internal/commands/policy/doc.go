// Package policy has the commands for the rules that the broker decides by: policy, purposes and settings.
package policy
