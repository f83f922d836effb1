package restapi

import "time"

// Checkpoint is the end of both logs at one moment. Kept where the database's
// administrators cannot reach, it shows a cut or rewritten tail later.
type Checkpoint struct {
	Version   int       `json:"version"`
	Time      time.Time `json:"time"`
	Changes   Mark      `json:"changes"`
	Decisions Mark      `json:"decisions"`
	Note      string    `json:"note,omitempty" doc:"The same as a C2SP signed note."`
}

// Mark is the last row of a log.
type Mark struct {
	Seq  uint64    `json:"seq" doc:"In the change log, the revision."`
	Hash string    `json:"hash"`
	Time time.Time `json:"time"`
}

// Key is what checkpoints are verified with.
type Key struct {
	Key      string `json:"key" doc:"The public key, as a verifier of C2SP signed notes takes it."`
	Previous string `json:"previous,omitempty" doc:"The one that it has just replaced."`
}

// Verification is the result of reading both logs through.
type Verification struct {
	Proof
	Checkpoint Checkpoint `json:"checkpoint" doc:"The end of what was read."`
}

// Proof is what the check of every hash and signature has found.
type Proof struct {
	OK        bool     `json:"ok"`
	Changes   uint64   `json:"changes" doc:"Entries read."`
	Decisions uint64   `json:"decisions" doc:"Rows read."`
	Pruned    uint64   `json:"pruned"`
	Gaps      uint64   `json:"gaps"`
	Problems  []Break  `json:"problems" doc:"The first 100."`
	Notes     []string `json:"notes"`
	Signed    Vouched  `json:"signed"`
}

// Break is a place where a log is not as it was written.
type Break struct {
	Log     string `json:"log" enum:"changes,decisions,checkpoints"`
	Seq     uint64 `json:"seq" doc:"In the change log, the revision. Of a checkpoint, its number."`
	Message string `json:"message"`
}

// Vouched says how far signed checkpoints reach.
type Vouched struct {
	Checkpoints uint64    `json:"checkpoints" doc:"Those that a trusted key vouches for."`
	Since       time.Time `json:"since,omitzero" doc:"The time of the first. Older rows are vouched for as they were then."`
	Revision    uint64    `json:"revision"`
	Seq         uint64    `json:"seq"`
}
