package bulk

import (
	"cmp"
	"errors"
	"io"
	"reflect"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/controlplane/internal/precedence"
	"github.com/telos-mqtt/telos/internal/shipped/memory"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
	"github.com/telos-mqtt/telos/policies"
)

// mostRows limits how many reservations or principals one file makes the server keep.
const mostRows = 1_000_000

// errEnoughFaults ends the reading of a file whose faults have been noted.
var errEnoughFaults = errors.New("enough faults were found")

// fileRow is one reservation of a file, or why it cannot be read.
type fileRow struct {
	input.Reservation
	number  int
	expires string // as written
	err     error
}

// importer gathers the reservations of a file as it is read.
type importer struct {
	// kept holds pointers, because nothing can interrupt the copying of a growing slice, not even a withdrawal.
	kept           []*policies.Reservation
	rows           []int // where each stands in the file
	memory         *memory.Claim
	check          func(policies.Change) error
	dates          *textfile.Dates
	faults         input.RowFaults
	places         map[policies.Filter]int // in kept
	ambiguousDates map[int]string          // by place in kept: the dates whose order only the whole file can tell
	leftOut        []string                // the columns that are left out
	isLeftOut      map[string]bool
	purposes       memo[[]policies.Purpose]
}

// Options say how to read a file where its content leaves that open. Each may be empty.
type Options struct{ Encoding, DateOrder, Sheet string }

// Reservations is the content of a file without a fault.
type Reservations struct {
	List     []*policies.Reservation
	Rows     []int    // where each of List stands in the file
	Warnings []string // what had to be assumed or left out
}

// ReadReservations reads CSV, a workbook, JSON or JSON Lines, and passes each row to check. It grows claim by the
// memory that committing the rows will need.
func ReadReservations(
	from io.Reader, options Options, check func(policies.Change) error, claim *memory.Claim,
) (Reservations, error) {
	im := &importer{
		rows: []int{}, memory: claim, check: check, faults: input.RowFaults{Unit: "row"},
		places: map[policies.Filter]int{}, ambiguousDates: map[int]string{}, isLeftOut: map[string]bool{},
	}
	warnings, err := im.read(from, options)
	if err != nil {
		return Reservations{}, err
	}
	return Reservations{im.kept, im.rows, warnings}, nil
}

func (im *importer) read(from io.Reader, in Options) (warnings []string, err error) {
	file, err := textfile.Open(from, textfile.Options{Encoding: in.Encoding, Sheet: in.Sheet})
	if err != nil {
		return nil, unreadable(err)
	}
	im.dates, err = file.Dates(in.DateOrder)
	if err != nil {
		return nil, input.Invalid("date_order", "%v", err)
	}
	switch {
	case file.IsEmpty():
		err = errors.New("the file is empty")
	case file.IsJSON():
		err = im.readJSON(file.JSON())
	default:
		err = im.readTable(file)
	}
	if err == nil {
		im.resolveDates()
	} else if !errors.Is(err, errEnoughFaults) {
		return nil, unreadable(err)
	}
	warnings = slices.Concat(file.Warnings(), im.dates.Warnings())
	if len(im.leftOut) > 0 {
		warnings = append(warnings, "columns left out: "+textfile.Enumerate(im.leftOut)+"; "+knownColumnsHint)
	}
	return warnings, im.faults.Err()
}

// unreadable makes a refusal of what is wrong with a file as a whole.
func unreadable(err error) error {
	refusal := policies.Refuse(policies.Invalid, "nothing was imported: %v", err)
	if cause, ok := errors.AsType[*policies.Refusal](err); ok {
		return refusal.At(cause.Field)
	}
	return refusal
}

// take keeps a row or notes its fault. It returns an error if reading should end.
func (im *importer) take(row fileRow) error {
	precedence.GiveWay()
	before := len(im.kept)
	goOn := im.faults.Add(row.number, im.keep(row))
	switch {
	case len(im.kept) > mostRows:
		return input.Invalid("", "a file holds at most %d reservations", mostRows)
	case len(im.kept) > before && !im.memory.Grow(row.memoryNeeded()):
		return noRoom("row", row.number)
	case !goOn || im.faults.LongPast(row.number):
		return errEnoughFaults
	}
	return nil
}

// What a row needs at the peak of its commit, with the collector's slack: its record, log entry and place in the
// snapshot. A staged import needs less, but a cluster with an older node cannot stage one.
const (
	memoryPerRow     = 2800
	memoryPerLevel   = 300
	memoryPerPurpose = 64
	memoryPerByte    = 5
)

func (row fileRow) memoryNeeded() int {
	text := len(row.Filter) + len(row.Note)
	for _, list := range [...][]string{row.Allow, row.Prohibit} {
		for _, purpose := range list {
			text += len(purpose)
		}
	}
	levels, purposes := strings.Count(row.Filter, "/"), len(row.Allow)+len(row.Prohibit)
	return memoryPerRow + memoryPerLevel*levels + memoryPerPurpose*purposes + memoryPerByte*text
}

func noRoom(unit string, number int) error {
	return input.Invalid("", "from %s %d on, the file needs more memory than the server has left; import it in parts",
		unit,
		number)
}

// keep checks a row at once, so that nothing past a limit stays in memory.
func (im *importer) keep(row fileRow) error {
	ambiguous, badExpiry := im.readExpiry(&row)
	c, err := row.ChangeWith(im.parsePurposes)
	err = cmp.Or(row.err, err, badExpiry)
	if err != nil {
		return err
	}
	r := policies.Reservation{
		Filter: c.Filter, Terms: policies.Terms{Allow: c.Allow, Prohibit: c.Prohibit}, ExpiresAt: c.ExpiresAt,
		Note: c.Note,
	}
	if place, again := im.places[c.Filter]; again {
		return im.checkRepeat(place, r, row.expires, ambiguous)
	}
	if err := im.check(c); err != nil {
		return err
	}
	if ambiguous {
		im.ambiguousDates[len(im.kept)] = row.expires
	}
	im.places[c.Filter] = len(im.kept)
	im.kept, im.rows = append(im.kept, &r), append(im.rows, row.number)
	return nil
}

// readExpiry sets the row's expiry, unless it has more than one reading so far.
func (im *importer) readExpiry(row *fileRow) (ambiguous bool, err error) {
	if row.expires == "" {
		return false, nil
	}
	at, settled, err := im.dates.Read(row.expires)
	if err != nil {
		return false, input.Invalid("expires_at", "%v", err)
	}
	if settled {
		row.ExpiresAt = &at
	}
	return !settled, nil
}

// checkRepeat lets a filter come again with the same terms. A date that is still ambiguous must be written the same.
func (im *importer) checkRepeat(place int, r policies.Reservation, expires string, ambiguous bool) error {
	first, sameDay := *im.kept[place], !ambiguous
	if firstDay, firstAmbiguous := im.ambiguousDates[place]; firstAmbiguous {
		r.ExpiresAt, sameDay = first.ExpiresAt, firstDay == expires
	}
	if !sameDay || !reflect.DeepEqual(r, first) {
		return input.Invalid("filter", "row %d has other terms for %.120q", im.rows[place], r.Filter)
	}
	return nil
}

func (im *importer) resolveDates() {
	for place := range im.kept {
		day, ambiguous := im.ambiguousDates[place]
		if !ambiguous {
			continue
		}
		at, err := im.dates.Settle(day)
		if err != nil {
			// One such fault is enough to report, because giving the order of dates fixes them all.
			im.faults.Add(im.rows[place], input.Invalid("expires_at", "%v", err))
			break
		}
		im.kept[place].ExpiresAt, err = input.Expiry(&at)
		if !im.faults.Add(im.rows[place], err) {
			break
		}
	}
	im.faults.Sort()
}
