package regopolicy

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/topdown"
)

// An error stays readable however much is wrong.
const (
	maxProblems     = 20
	maxMessageBytes = 1024
)

// Problem is one fault in a policy. File and Line are zero if it has no one place.
type Problem struct {
	File    string `json:"file,omitempty"`
	Line    int    `json:"line,omitempty"`
	Message string `json:"message"`
}

// String returns "file:line: message".
func (p Problem) String() string {
	switch {
	case p.File == "":
		return p.Message
	case p.Line == 0:
		return p.File + ": " + p.Message
	}
	return fmt.Sprintf("%s:%d: %s", p.File, p.Line, p.Message)
}

// CompileError lists why a policy is refused. It is safe to show to the policy's author.
type CompileError struct {
	Problems []Problem
}

// Error gives one problem a line.
func (e *CompileError) Error() string {
	lines := make([]string, len(e.Problems))
	for i, p := range e.Problems {
		lines[i] = p.String()
	}
	return strings.Join(lines, "\n")
}

func problemAt(at *ast.Location, format string, args ...any) Problem {
	p := Problem{Message: shorten(fmt.Sprintf(format, args...))}
	if at != nil {
		p.File, p.Line = at.File, at.Row
	}
	return p
}

func shorten(message string) string {
	if len(message) > maxMessageBytes {
		return strings.ToValidUTF8(message[:maxMessageBytes], "") + "…"
	}
	return message
}

// tidy orders problems by place and drops repeats and the excess.
func tidy(problems []Problem) []Problem {
	slices.SortFunc(problems, func(a, b Problem) int {
		return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Message, b.Message))
	})
	problems = slices.Compact(problems)
	return problems[:min(len(problems), maxProblems)]
}

// problemsOf translates an error of OPA's. What has no place of its own is put at fallback.
func problemsOf(err error, fallback *ast.Location) []Problem {
	if list, ok := errors.AsType[ast.Errors](err); ok {
		var problems []Problem
		for _, e := range list {
			problems = append(problems, problemsOf(e, fallback)...)
		}
		return problems
	}
	if e, ok := errors.AsType[*ast.Error](err); ok {
		message := e.Message
		if name, undefined := strings.CutPrefix(message, "undefined function "); undefined && isForbidden(name) {
			message = name + " is not available: a policy cannot use the network, files, the environment, the " +
				"clock or chance"
		} else if e.Code == ast.ParseErr {
			message = "syntax error: " + message
		}
		return []Problem{problemAt(cmp.Or(e.Location, fallback), "%s", message)}
	}
	if e, ok := errors.AsType[*topdown.Error](err); ok {
		return []Problem{problemAt(cmp.Or(e.Location, fallback), "%s", e.Message)}
	}
	return []Problem{problemAt(fallback, "%v", err)}
}
