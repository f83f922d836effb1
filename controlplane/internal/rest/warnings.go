package rest

import (
	"fmt"
	"net/http"
	"strconv"

	"github.com/telos-mqtt/telos/controlplane/internal/audit"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/meant"
)

const (
	// warningHeader holds one warning, quoted as in Go and in ASCII. Streams and exports have no other place for it.
	warningHeader = "Telos-Warning"
	// mostWarningBytes keeps an answer's header within the 4 KiB that proxies take.
	mostWarningBytes = 2500
)

// warnOfSelection is warnOfQuery for a selection. If that is invalid, the route's own reading of it says so.
func (s *server) warnOfSelection(c call, selection audit.Selection) []string {
	q, err := s.Audit.Query(selection)
	if err != nil {
		return nil
	}
	return s.warnOfQuery(c, q)
}

// warnOfSkipped returns a function that adds a warning to the answer's header and to a list, the first few times.
func warnOfSkipped(c call, warnings *[]string) func(string) {
	return firstFew(func(warning string) {
		*warnings = append(*warnings, warning)
		c.w.Header().Add(warningHeader, strconv.QuoteToASCII(warning))
	})
}

// warnWhileSending is warnOfSkipped for a long answer. Once its header has gone, warnings go in its trailer.
func warnWhileSending(c call, answer *streamedResponse) func(string) {
	return firstFew(func(warning string) {
		name := warningHeader
		if !answer.sent.IsZero() {
			name = http.TrailerPrefix + name
		}
		c.w.Header().Add(name, strconv.QuoteToASCII(warning))
	})
}

// firstFew passes on a few warnings of skipped rows, and then one for all the rest.
func firstFew(warn func(string)) func(string) {
	const most = 3
	told := 0
	return func(warning string) {
		told++
		if told <= most {
			warn(warning)
		} else if told == most+1 {
			warn(`More rows are left out; "telos audit verify" lists all that are damaged.`)
		}
	}
}

// warnOfQuery returns what a query of the decision log narrowly misses, and adds it to the answer's header.
func (s *server) warnOfQuery(c call, q logged.Query) []string {
	warnings := meant.Query(c.Context(), c.state.Snapshot, s.Audit, q)
	warnInHeader(c, warnings)
	return warnings
}

// warnInHeader adds as many of warnings to the answer's header as fit.
func warnInHeader(c call, warnings []string) {
	size := 0
	for i, warning := range warnings {
		quoted := strconv.QuoteToASCII(warning)
		size += len(warningHeader) + len(quoted)
		if size > mostWarningBytes {
			c.w.Header().Add(warningHeader,
				fmt.Sprintf(`"%d more warnings are left out; ask for fewer filters to see them"`, len(warnings)-i))
			break
		}
		c.w.Header().Add(warningHeader, quoted)
	}
}
