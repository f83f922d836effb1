package evidence

import (
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/checkpoint"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

// The names within a folder of evidence. Segments have those that they have in an archive.
const (
	manifestFile      = "evidence.note"
	changesFolder     = "changes"
	checkpointsFolder = "checkpoints"
	decisionsFolder   = "decisions"
)

// change is a line of the change log. Its body stays a string, since the hash covers its very bytes.
type change struct {
	Revision uint64    `json:"revision"`
	Seq      int       `json:"seq"`
	At       time.Time `json:"at"`
	Author   string    `json:"author"`
	Client   string    `json:"client"`
	Via      store.Via `json:"via"`
	Body     string    `json:"body"`
	Hash     string    `json:"hash"`
}

// notesFrom returns the row from which on an export has every checkpoint. One without rows has all that there are,
// since they show whether its period was pruned before its time.
func notesFrom(manifest *checkpoint.Signed) uint64 {
	held := manifest.Evidence
	if held.After == held.Through.Seq {
		return manifest.Pruned
	}
	return held.After
}
