package policies

import (
	"slices"
	"strings"
)

// Mode says when a subscription is checked against the reservations.
type Mode string

// The modes. In each of them every message is decided as well.
const (
	ModeSubscribe Mode = "subscribe" // refuse or pause a subscription if any of its topics is denied
	ModePublish   Mode = "publish"   // accept every subscription
	ModeHybrid    Mode = "hybrid"    // refuse a subscription if all of its topics are denied
)

// ParseMode reads the name of a mode.
func ParseMode(s string) (Mode, error) {
	switch mode := Mode(strings.ToLower(strings.TrimSpace(s))); mode {
	case ModeSubscribe, ModePublish, ModeHybrid:
		return mode, nil
	}
	return "", Refuse(Invalid, "mode %s is not one of subscribe, publish and hybrid", quote(s))
}

// Settings are the switches that change decisions.
type Settings struct {
	Mode              Mode `json:"mode"`
	Strict            bool `json:"strict"`
	ProhibitAncestors bool `json:"prohibit_ancestors"`
	DeclaredOnly      bool `json:"declared_only"`
	// HiveSwitches holds HivePBAC's three filter switches, one bit each. They
	// arrive one at a time, so the mode can only follow from all three.
	HiveSwitches uint8 `json:"hive_switches,omitempty"`
}

// DefaultSettings returns the settings of a new installation.
func DefaultSettings() Settings { return Settings{Mode: ModeHybrid} }

// HivePBAC's filter switches in order of precedence, and its keys that only
// chose between equivalent implementations.
var (
	hiveSwitches = []string{"filter_hybrid", "filter_on_subscribe", "filter_on_publish"}
	hiveIdleKeys = []string{"use_tree_store", "cache_reservations", "cache_subscriptions", "hybrid_tag", "auto_persist"}
)

// IsHiveSetting reports whether key is one of HivePBAC's.
func IsHiveSetting(key string) bool {
	return key == "allow_without_reservation" || slices.Contains(hiveSwitches, key) ||
		slices.Contains(hiveIdleKeys, key)
}

// With returns s with one setting changed. It takes the JSON names of the
// settings and HivePBAC's keys.
func (s Settings) With(key, value string) (Settings, error) {
	if key == "mode" {
		mode, err := ParseMode(value)
		if err == nil {
			s.Mode, s.HiveSwitches = mode, 0
		}
		return s, err
	}
	next := s
	word := strings.ToLower(strings.TrimSpace(value))
	on := word == "true"
	switch {
	case key == "strict":
		next.Strict = on
	case key == "allow_without_reservation":
		next.Strict = !on
	case key == "prohibit_ancestors":
		next.ProhibitAncestors = on
	case key == "declared_only":
		next.DeclaredOnly = on
	case slices.Contains(hiveSwitches, key):
		next.flip(1<<slices.Index(hiveSwitches, key), on)
	case !slices.Contains(hiveIdleKeys, key):
		return s, Refuse(Invalid, "there is no setting %s; the settings are mode, strict, prohibit_ancestors and "+
			"declared_only", quote(key))
	}
	if !on && word != "false" {
		return s, Refuse(Invalid, "setting %s takes true or false", key)
	}
	return next, nil
}

// flip sets one of HivePBAC's filter switches. Even with all of them off, each message is still decided.
func (s *Settings) flip(bit uint8, on bool) {
	s.HiveSwitches &^= bit
	if on {
		s.HiveSwitches |= bit
	}
	switch {
	case s.HiveSwitches&1 != 0:
		s.Mode = ModeHybrid
	case s.HiveSwitches&2 != 0:
		s.Mode = ModeSubscribe
	default:
		s.Mode = ModePublish
	}
}
