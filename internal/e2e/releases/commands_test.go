package releases

import (
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	flagLine    = regexp.MustCompile(`^  (?:(-\w),|   ) (--[\w-]+)( \S+?)?(\[=\S+\])?(  |$)`)
	commandLine = regexp.MustCompile(`^  ([a-z][\w-]*) +[A-Z]`)
	variable    = regexp.MustCompile(`TELOS_[A-Z_]+`)
)

func TestCommandsAndFlagsAreStillThere(t *testing.T) {
	t.Parallel()
	current := commandFacts(t)
	forEachRelease(t, func(t *testing.T, r release) {
		report(t, brokenFacts(readFacts(t, r.path("commands.txt")), current))
	})
}

func TestGuardSeesALostFlag(t *testing.T) {
	t.Parallel()
	help := telos(t, "audit", "--help")
	released, _ := helpFacts("telos audit", help)
	for want, edit := range map[string][2]string{
		"telos audit tail":                {"\n  tail ", "\n  follow "},
		"telos audit --client takes":      {"      --client ", "      --device "},
		"telos audit --json stands alone": {"--json[=true|false]", "--json style"},
		"TELOS_CA_FILE":                   {"TELOS_CA_FILE", "TELOS_CA"},
	} {
		current, _ := helpFacts("telos audit", strings.ReplaceAll(help, edit[0], edit[1]))
		expectBreak(t, brokenFacts(released, current), want)
	}
}

// commandFacts reads the help of a command and of all under it.
func commandFacts(t *testing.T, command ...string) []string {
	t.Helper()
	help := telos(t, slices.Concat(command, []string{"--help"})...)
	facts, children := helpFacts(strings.TrimSpace("telos "+strings.Join(command, " ")), help)
	for _, child := range children {
		facts = append(facts, commandFacts(t, slices.Concat(command, []string{child})...)...)
	}
	return facts
}

func helpFacts(command, help string) (facts, children []string) {
	_, help, _ = strings.Cut(help, "\nUsage:")
	section := "Usage:"
	for _, line := range lines(help) {
		flag, child := flagLine.FindStringSubmatch(line), commandLine.FindStringSubmatch(line)
		switch {
		case !strings.HasPrefix(line, " ") && strings.HasSuffix(line, ":"):
			section = line
		case section == "Usage:" || section == "Examples:":
		case flag != nil:
			facts = append(facts, flagFacts(command, flag, line)...)
		case child != nil:
			facts, children = append(facts, command+" "+child[1]), append(children, child[1])
		}
	}
	return facts, children
}

func flagFacts(command string, match []string, line string) []string {
	short, long, value, optional := match[1], match[2], match[3], match[4]
	form := " stands alone"
	if value != "" && optional == "" {
		form = " takes a value"
	}
	facts := []string{command + " " + long + form}
	if short != "" {
		facts = append(facts, command+" "+short+" is "+long)
	}
	for _, name := range variable.FindAllString(line, -1) {
		facts = append(facts, "the variable "+name)
	}
	return facts
}
