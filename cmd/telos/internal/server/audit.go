package server

import (
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/telos-mqtt/telos/broker"
	"github.com/telos-mqtt/telos/controlplane"
)

const day = 24 * time.Hour

// auditOptions say how the decision log is kept.
type auditOptions struct {
	controlplane.AuditConfig
	enabled bool
}

func (a *auditOptions) flags(f *pflag.FlagSet) {
	a.SpoolBytes, a.Retention = controlplane.DefaultAuditSpoolBytes, 90*day
	f.BoolVar(&a.enabled, "audit", true, "keep the decision log")
	f.BoolVar(&a.Unreserved, "audit-unreserved", false, "also log deliveries on unreserved topics")
	f.Var((*size)(&a.SpoolBytes), "audit-spool", "disk space for decisions that are not yet in the database")
	f.Var((*overflow)(&a.Hold), "audit-overflow", "what to do when --audit-spool is full: hold (deliveries wait) or "+
		"gap (they go on, unrecorded)")
	f.Var((*retention)(&a.Retention), "audit-retention", "age at which decisions are deleted; 0 keeps them for ever")
	f.StringVar(&a.Archive, "audit-archive", "", "where sealed segments go: file:///folder or s3://bucket/prefix")
	f.DurationVar(&a.SealAfter, "audit-seal-after", controlplane.DefaultAuditSealAfter,
		"age at which decisions are sealed into a segment")
	f.StringVar(&a.KeyFile, "audit-key", "", "`file` of the key that signs checkpoints; audit-key in the data "+
		"folder if empty")
}

func (a *auditOptions) config() controlplane.AuditConfig {
	config := a.AuditConfig
	config.Disabled = !a.enabled
	return config
}

// withDecisionLog connects a broker's configuration to the decision log.
func (s *Server) withDecisionLog(config broker.Config) broker.Config {
	config.Erasures = s.Plane
	if a := &s.options.audit; a.enabled {
		config.Recorder, config.RecordUnreserved, config.Held = s.Plane, a.Unreserved, s.Plane.Held
	}
	return config
}

// overflow is a flag that is true for "hold" and false for "gap".
type overflow bool

func (*overflow) Type() string { return "choice" }

func (o *overflow) String() string {
	if *o {
		return "hold"
	}
	return "gap"
}

func (o *overflow) Set(text string) error {
	text = strings.ToLower(strings.TrimSpace(text))
	*o = text == "hold"
	if text != "hold" && text != "gap" {
		return errors.New("give hold or gap")
	}
	return nil
}

// retention is a flag that takes a duration, also in days.
type retention time.Duration

func (*retention) Type() string { return "duration" }

func (r *retention) String() string {
	if age := time.Duration(*r); age%day != 0 {
		return age.String()
	}
	return strconv.Itoa(int(time.Duration(*r)/day)) + "d"
}

func (r *retention) Set(text string) error {
	age, err := controlplane.ParseRetention(strings.TrimSpace(text))
	*r = retention(age)
	if err != nil {
		return errors.New("give an age such as 90d or 12h, or 0 to keep every row")
	}
	return nil
}
