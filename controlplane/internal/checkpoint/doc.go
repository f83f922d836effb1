// Package checkpoint signs where both logs end, as a C2SP signed note. docs/evidence.md has its lines.
//
// Each data folder signs a series, in which every note names the one before by its hash. So a trusted note vouches
// for all before it, also across a change of key, and a note that was taken away is missed.
package checkpoint
