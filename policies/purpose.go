package policies

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

// Purpose is a path such as "marketing/individualized" in the one spelling
// that ParsePurpose gives. The empty Purpose means that none was claimed.
type Purpose string

// AnyPurpose is above all purposes. It cannot be an access purpose.
const AnyPurpose Purpose = "*"

// Limits on one purpose.
const (
	MaxPurposeBytes  = 512
	MaxPurposeLevels = 16
)

// ParsePurpose trims each level of s, folds its case and normalises it to NFC.
// It refuses whatever would look like one purpose and compare as another.
func ParsePurpose(s string) (Purpose, error) {
	if !utf8.ValidString(s) {
		return "", Refuse(Invalid, "purpose %s is not valid UTF-8", quote(s))
	}
	s = strings.TrimSpace(s)
	switch {
	case s == "":
		return "", Refuse(Invalid, "a purpose cannot be empty")
	case s == string(AnyPurpose):
		return AnyPurpose, nil
	}
	levels := strings.Split(foldCase(s), "/")
	if len(levels) > MaxPurposeLevels {
		return "", Refuse(Invalid, "purpose %s has %d levels; the limit is %d", quote(s), len(levels), MaxPurposeLevels)
	}
	for i, level := range levels {
		levels[i] = strings.TrimSpace(level)
		if problem := levelProblem(levels[i]); problem != "" {
			return "", Refuse(Invalid, "purpose %s %s", quote(s), problem)
		}
	}
	p := Purpose(strings.Join(levels, "/"))
	if len(p) > MaxPurposeBytes {
		return "", Refuse(Invalid, "purpose %s is %d bytes long; the limit is %d", quote(s), len(p), MaxPurposeBytes)
	}
	return p, nil
}

// ParseAccessPurpose is ParsePurpose for the purpose that a subscriber claims.
func ParseAccessPurpose(s string) (Purpose, error) {
	p, err := ParsePurpose(s)
	if p == AnyPurpose {
		return "", Refuse(Invalid, `"*" cannot be an access purpose; name the one purpose that the data is for`)
	}
	return p, err
}

// ParsePurposes parses a list, keeping its order and dropping repeats.
func ParsePurposes(list []string) ([]Purpose, error) {
	parsed := make([]Purpose, 0, len(list))
	seen := make(map[Purpose]bool, len(list))
	for _, s := range list {
		p, err := ParsePurpose(s)
		if err != nil {
			return nil, err
		}
		if !seen[p] {
			seen[p], parsed = true, append(parsed, p)
		}
	}
	return parsed, nil
}

// Parent returns p without its last level, or "" for a top-level purpose.
func (p Purpose) Parent() Purpose {
	return p[:max(strings.LastIndexByte(string(p), '/'), 0)]
}

// within reports whether p is root or below it by its path alone.
func (p Purpose) within(root Purpose) bool {
	if len(p) > len(root) && p[len(root)] == '/' {
		p = p[:len(root)]
	}
	return p == root || root == AnyPurpose
}

func (p Purpose) withinAny(roots []Purpose) bool {
	for _, root := range roots {
		if p.within(root) {
			return true
		}
	}
	return false
}

func foldCase(s string) string {
	if !strings.ContainsFunc(s, func(r rune) bool { return r >= utf8.RuneSelf }) {
		return strings.ToLower(s)
	}
	// Case folding alone swaps the two cases of Cherokee, so the result is also put in lower case.
	return norm.NFC.String(strings.ToLower(cases.Fold().String(norm.NFD.String(s))))
}

func levelProblem(level string) string {
	switch {
	case level == "":
		return "has an empty level"
	case level == "#" || level == "+" || strings.Contains(level, "*"):
		return "holds a wildcard; a purpose already covers everything below it"
	case strings.ContainsAny(level, ",|{}"):
		return "holds one of , | { } which separate purposes; give each purpose on its own"
	case strings.ContainsFunc(level, invisible):
		return "holds a control or invisible character"
	}
	return ""
}

func invisible(r rune) bool {
	return unicode.In(r, unicode.Cc, unicode.Cf, unicode.Zl, unicode.Zp,
		unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point)
}

func joinPurposes(list []Purpose) string {
	var b strings.Builder
	for i, p := range list {
		if i > 0 {
			b.WriteString(", ")
		}
		b.WriteString(string(p))
	}
	return b.String()
}
