// Package spill adds up and sorts more keys than memory should hold. What passes its budget waits in temporary files,
// which have no name where the system allows that, and so do not outlive the process.
package spill
