package restapi

import "time"

// Standing is how the decision log stands.
type Standing struct {
	Enabled          bool          `json:"enabled"`
	Unreserved       bool          `json:"unreserved"`
	Overflow         string        `json:"overflow" enum:"gap,hold"`
	Holding          bool          `json:"holding"`
	SpoolBytes       int           `json:"spool_bytes"`
	SpoolLimit       int           `json:"spool_limit"`
	RetentionSeconds float64       `json:"retention_seconds" doc:"0 keeps rows for ever."`
	Rows             uint64        `json:"rows"`
	Pruned           uint64        `json:"pruned"`
	Checkpoint       Checkpoint    `json:"checkpoint"`
	Gaps             []Decision    `json:"gaps" doc:"The latest 20."`
	Verified         *Verification `json:"verified,omitempty" doc:"The last verification since this process started."`
	Key              string        `json:"key" doc:"The public key that this node signs checkpoints with."`
	SignedAt         time.Time     `json:"signed_at,omitzero" doc:"When it last signed one. It signs none while the logs stand still."`
	Archive          string        `json:"archive,omitempty"`
	Batches          Holding       `json:"batches" doc:"Rows that are yet to be sealed."`
	Sealed           Holding       `json:"sealed" doc:"Segments in the database."`
	Archived         Holding       `json:"archived" doc:"Segments in the archive alone, which no backup holds."`
	Troubles         []string      `json:"troubles" doc:"What is failing on this node."`
}

// Holding counts the parts of one form.
type Holding struct {
	Parts uint64 `json:"parts"`
	Rows  uint64 `json:"rows"`
	Bytes uint64 `json:"bytes"`
}

// Sealing is what a request to seal has done.
type Sealing struct {
	Sealed   int    `json:"sealed" doc:"New segments."`
	Archived int    `json:"archived" doc:"Segments that went to the archive."`
	Archive  string `json:"archive,omitempty"`
}
