package policies

import (
	"strings"
	"unicode/utf8"
)

// Filter is a valid MQTT topic filter, as ParseFilter gives it.
type Filter string

// Limits that hold whatever is configured: MQTT's own on length, and one on
// depth that bounds recursion. Limits.TopicDepth is the one users meet.
const (
	maxTopicBytes  = 65535
	maxTopicLevels = 1024
)

// ParseFilter checks s against MQTT's rules for topic filters.
func ParseFilter(s string) (Filter, error) {
	if err := checkText("topic filter", s); err != nil {
		return "", err
	}
	for rest, more := s, true; more; {
		var level string
		level, rest, more = strings.Cut(rest, "/")
		switch {
		case level == "#" && more:
			return "", Refuse(Invalid, "topic filter %s: # must be the last level", quote(s))
		case len(level) > 1 && strings.ContainsAny(level, "#+"):
			return "", Refuse(Invalid, "topic filter %s: a wildcard must be a whole level, and %s is not", quote(s),
				quote(level))
		}
	}
	return Filter(s), nil
}

// CheckTopic checks s against MQTT's rules for topic names.
func CheckTopic(s string) error {
	if err := checkText("topic", s); err != nil {
		return err
	}
	if strings.IndexByte(s, '#') >= 0 || strings.IndexByte(s, '+') >= 0 {
		return Refuse(Invalid, "topic %s holds a wildcard; only a filter may", quote(s))
	}
	return nil
}

// Unescape returns s with each whole level that reads hash or plus turned into
// that wildcard.
func Unescape(s, hash, plus string) string {
	levels := strings.Split(s, "/")
	for i, level := range levels {
		switch level {
		case hash:
			levels[i] = "#"
		case plus:
			levels[i] = "+"
		}
	}
	return strings.Join(levels, "/")
}

func checkText(what, s string) error {
	switch {
	case s == "":
		return Refuse(Invalid, "a %s cannot be empty", what)
	case len(s) > maxTopicBytes:
		return Refuse(Invalid, "%s %s is %d bytes long; the limit is %d", what, quote(s), len(s), maxTopicBytes)
	case !utf8.ValidString(s) || strings.IndexByte(s, 0) >= 0:
		return Refuse(Invalid, "%s %s must be UTF-8 without NUL", what, quote(s))
	case levelCount(s) > maxTopicLevels:
		return Refuse(Invalid, "%s %s has %d levels; no setting allows more than %d", what, quote(s), levelCount(s),
			maxTopicLevels)
	}
	return nil
}

func levelCount[S ~string](s S) int { return strings.Count(string(s), "/") + 1 }

// hidesFrom reports whether f begins with a wildcard and so skips the "$" name s.
func (f Filter) hidesFrom(s string) bool {
	return s != "" && s[0] == '$' && f != "" && (f[0] == '#' || f[0] == '+')
}

// Matches reports whether f matches topic.
func (f Filter) Matches(topic string) bool {
	if f.hidesFrom(topic) {
		return false
	}
	rest, topicGoesOn := string(f), true
	for more := true; more; {
		var want, have string
		want, rest, more = strings.Cut(rest, "/")
		if want == "#" {
			return true
		}
		if !topicGoesOn {
			return false
		}
		have, topic, topicGoesOn = strings.Cut(topic, "/")
		if want != "+" && want != have {
			return false
		}
	}
	return !topicGoesOn
}

// Covers reports whether f matches every topic that other matches.
func (f Filter) Covers(other Filter) bool {
	both, ok := f.Intersect(other)
	return ok && both.canonical() == other.canonical()
}

// canonical spells out the level that two filters need although they do not
// show it: no topic is empty, so "#" and "/#" cannot match their parent.
func (f Filter) canonical() Filter {
	if f == "#" || f == "/#" {
		return f[:len(f)-1] + "+/#"
	}
	return f
}

// Intersect returns the filter that matches just the topics both f and other match.
func (f Filter) Intersect(other Filter) (Filter, bool) {
	if f.hidesFrom(string(other)) || other.hidesFrom(string(f)) {
		return "", false
	}
	if f == other {
		return f, f != ""
	}
	a, b := strings.Split(string(f), "/"), strings.Split(string(other), "/")
	both := make([]string, 0, max(len(a), len(b)))
	for len(a) > 0 || len(b) > 0 {
		switch {
		case len(a) > 0 && a[0] == "#":
			both, a, b = append(both, b...), nil, nil
		case len(b) > 0 && b[0] == "#":
			both, a, b = append(both, a...), nil, nil
		case len(a) == 0 || len(b) == 0:
			return "", false
		case a[0] == "+":
			both, a, b = append(both, b[0]), a[1:], b[1:]
		case b[0] == "+" || a[0] == b[0]:
			both, a, b = append(both, a[0]), a[1:], b[1:]
		default:
			return "", false
		}
	}
	joined := strings.Join(both, "/")
	return Filter(joined), joined != ""
}
