package command

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/telos-mqtt/telos/policies"
)

// Syntax holds the keywords, escapes and delimiters.
type Syntax struct {
	Reserve, AP, AIP, PBAC, Reply string
	Hash, Plus                    string
	Open, Close, List, Prohibit   string
}

// Parser reads commands in one Syntax.
type Parser struct {
	Syntax
	// Compat makes "{|}" remove a reservation, as it does in HivePBAC.
	Compat bool
}

// WithDefaults returns s with each empty field set as the paper writes it.
func (s Syntax) WithDefaults() Syntax {
	return Syntax{
		Reserve: cmp.Or(s.Reserve, "!RESERVE"), AP: cmp.Or(s.AP, "!AP"), AIP: cmp.Or(s.AIP, "!AIP"),
		PBAC: cmp.Or(s.PBAC, "!PBAC"), Reply: cmp.Or(s.Reply, "!REPLY"),
		Hash: cmp.Or(s.Hash, "HASH"), Plus: cmp.Or(s.Plus, "PLUS"),
		Open: cmp.Or(s.Open, "{"), Close: cmp.Or(s.Close, "}"), List: cmp.Or(s.List, ","),
		Prohibit: cmp.Or(s.Prohibit, "|"),
	}
}

// Check refuses a Syntax in which a command could be read in two ways.
func (s Syntax) Check() error {
	delimiters := []string{s.Open, s.Close, s.List, s.Prohibit}
	all := append(delimiters, s.Reserve, s.AP, s.AIP, s.PBAC, s.Reply, s.Hash, s.Plus)
	for i, word := range all {
		if policies.CheckTopic(word) != nil || strings.ContainsAny(word, "/*") || word == "$share" || word == "$SYS" {
			return fmt.Errorf("%q cannot be a keyword, escape or delimiter: it must be one topic level without "+
				"wildcards or *", word)
		}
		for j, other := range all[:i] {
			if word == other || j < len(delimiters) && strings.Contains(word, other) ||
				i < len(delimiters) && strings.Contains(other, word) {
				return fmt.Errorf("%q and %q cannot be told apart in a command; choose other keywords, escapes "+
					"or delimiters", other, word)
			}
		}
	}
	return nil
}

// after returns what follows keyword, if topic begins with it as a whole word.
func (s *Syntax) after(topic, keyword string) (rest string, ok bool) {
	rest, ok = strings.CutPrefix(topic, keyword)
	if !ok {
		return "", false
	}
	if below, ok := strings.CutPrefix(rest, "/"); ok {
		return below, true
	}
	return rest, rest == "" || strings.HasPrefix(rest, s.Open)
}

// IsCommand reports whether topic begins with a keyword, and so is never an ordinary topic.
func (s *Syntax) IsCommand(topic string) bool {
	for _, keyword := range [...]string{s.Reserve, s.AIP, s.PBAC, s.AP} {
		if _, ok := s.after(topic, keyword); ok {
			return true
		}
	}
	return topic == s.Reply
}

// IsNarrowed reports whether topic is that of a message with purposes of its own.
func (s *Syntax) IsNarrowed(topic string) bool {
	_, ok := s.after(topic, s.AIP)
	return ok
}

// cutBraces splits "filter{list}" and parses the filter.
func (s *Syntax) cutBraces(text, example string) (filter policies.Filter, list string, err error) {
	inside, closed := strings.CutSuffix(text, s.Close)
	open := strings.LastIndex(inside, s.Open)
	if !closed || open < 0 {
		return "", "", invalid("the command must end with its purposes, as in %s%s%s", s.Open, example, s.Close)
	}
	list = inside[open+len(s.Open):]
	// Delimiters may be part of a topic, as around a GUID, but not where they
	// are more likely a slip that would reserve the wrong filter.
	levels := strings.Split(inside[:open], "/")
	for i, level := range levels {
		opens := strings.Count(level, s.Open)
		if opens != strings.Count(level, s.Close) || opens > 0 && i == len(levels)-1 ||
			strings.Contains(list, s.Close) {
			return "", "", invalid("the command has more than one pair of %s%s at its end, or an unmatched one",
				s.Open, s.Close)
		}
	}
	filter, err = s.filter(inside[:open])
	return filter, list, err
}

func (s *Syntax) filter(text string) (policies.Filter, error) {
	return policies.ParseFilter(policies.Unescape(text, s.Hash, s.Plus))
}

func (s *Syntax) purposes(list string) ([]policies.Purpose, error) {
	if list == "" {
		return nil, nil
	}
	return policies.ParsePurposes(strings.Split(list, s.List))
}

func (s *Syntax) terms(list string) (terms policies.Terms, err error) {
	allow, prohibit, both := strings.Cut(list, s.Prohibit)
	if both {
		// A blank beside the bar is an empty list. Client libraries write it so, since HivePBAC reads "{|}" as a
		// removal.
		allow, prohibit = strings.TrimSpace(allow), strings.TrimSpace(prohibit)
	}
	if strings.Contains(prohibit, s.Prohibit) {
		return terms, invalid("%s stands twice; it parts the allowed purposes from the prohibited ones", s.Prohibit)
	}
	terms.Allow, err = s.purposes(allow)
	if err == nil {
		terms.Prohibit, err = s.purposes(prohibit)
	}
	return terms, err
}

func (s *Syntax) accessPurpose(list string) (policies.Purpose, error) {
	if strings.Contains(list, s.List) || strings.Contains(list, s.Prohibit) {
		return "", invalid("a subscription has exactly one purpose")
	}
	return policies.ParseAccessPurpose(list)
}

func invalid(format string, args ...any) error {
	return policies.Refuse(policies.Invalid, format, args...)
}
