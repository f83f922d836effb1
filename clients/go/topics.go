package purposeclient

import (
	"errors"
	"fmt"
	"strings"
)

// Terms are the purposes that data may and may not be used for. The purpose
// "*" stands for all, and an empty Allow allows nothing.
type Terms struct {
	Allow    []string
	Prohibit []string
}

// spell returns prefix, filter and lists in the form prefix/filter{a,b|c}. It
// refuses text that the broker would read as something else.
func spell(prefix, filter string, lists ...[]string) (string, error) {
	if filter == "" {
		return "", errors.New("purposeclient: the topic is empty")
	}
	levels := strings.Split(filter, "/")
	for i, level := range levels {
		switch {
		case level == "#":
			levels[i] = "HASH"
		case level == "+":
			levels[i] = "PLUS"
		case level == "HASH" || level == "PLUS":
			return "", fmt.Errorf("purposeclient: the broker would read the level %s in %q as a wildcard; write # or "+
				"+ if that is meant", level, filter)
		case strings.ContainsAny(level, "#+"):
			return "", fmt.Errorf("purposeclient: a wildcard in %q is not a whole level", filter)
		}
	}
	joined := make([]string, len(lists))
	for i, list := range lists {
		for _, purpose := range list {
			if strings.TrimSpace(purpose) == "" || strings.ContainsAny(purpose, ",|{}#+") {
				return "", fmt.Errorf("purposeclient: the purpose %q is empty or holds one of , | { } # +", purpose)
			}
		}
		joined[i] = strings.Join(list, ",")
	}
	terms := strings.Join(joined, "|")
	if terms == "|" {
		terms = " | " // with --hivepbac-compat, {|} would remove the reservation
	}
	return prefix + "/" + strings.Join(levels, "/") + "{" + terms + "}", nil
}
