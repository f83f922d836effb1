package service

import (
	"cmp"
	"context"
	"errors"
	"io"
	"reflect"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/internal/shipped/memory"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
	"github.com/telos-mqtt/telos/policies"
)

// Limits on what one file makes the server keep.
const (
	mostImportRows = 1_000_000
	// mostRowsPastFault ends the search for more faults, so that the first is not long in coming.
	mostRowsPastFault = 10_000
)

// errEnoughFaults ends the reading of a file whose faults have been noted.
var errEnoughFaults = errors.New("enough faults were found")

// ReservationFile is many reservations as CSV, a workbook, JSON or JSON Lines. Its content says which.
type ReservationFile struct {
	Encoding  string `json:"-" query:"encoding" doc:"Such as windows-1251. Left out, text is Unicode or Windows-1252."`
	DateOrder string `json:"-" query:"date_order" doc:"dmy, mdy or ymd, for dates such as 01/02/2030 that leave it open."`
	Sheet     string `json:"-" query:"sheet" doc:"The sheet of a workbook. Left out, the one with a column filter."`

	File io.Reader `json:"-" body:"text/csv,application/json,application/jsonl,application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"`
}

// fileRow is one reservation of a file, or why it cannot be read.
type fileRow struct {
	NewReservation
	number  int
	expires string // as written
	err     error
}

// importer gathers the reservations of a file as it is read.
type importer struct {
	// kept is a third the size of the records that it becomes.
	kept     []policies.Reservation
	rows     []int // where each stands in the file
	memory   *memory.Claim
	check    func(policies.Change) error
	dates    *textfile.Dates
	faults   rowFaults
	places   map[policies.Filter]int // in kept
	openDays map[int]string          // by place in kept: the dates whose order only the whole file can tell
	unread   []string                // the columns that are left out
	isUnread map[string]bool
}

// ImportReservations makes all the reservations of a file in one revision, or none.
func (s *Service) ImportReservations(ctx context.Context, w Write, in ReservationFile) (Result, error) {
	var claim memory.Claim
	defer claim.Release()
	state := s.Ledger.State()
	im := &importer{
		rows: []int{}, memory: &claim,
		check:  func(c policies.Change) error { return state.Check(c, s.Limits) },
		faults: rowFaults{unit: "row"}, places: map[policies.Filter]int{}, openDays: map[int]string{},
		isUnread: map[string]bool{},
	}
	assumed, err := im.read(in)
	if err != nil {
		return Result{}, err
	}
	p := proposal{records: make([]store.Record, len(im.kept)), rows: im.rows, version: (*ledger.State).Revision}
	for i, r := range im.kept {
		p.records[i].Change = policies.Change{
			Kind: policies.Reserve, Filter: r.Filter, Allow: r.Allow, Prohibit: r.Prohibit, ExpiresAt: r.ExpiresAt, Note: r.Note,
		}
	}
	result, err := s.write(ctx, w, p)
	for i := 0; i < len(p.records) && len(result.Warnings) < mostWarnings; i++ {
		result.warnOfEscapes(p.records[i].Filter)
	}
	if len(p.records) == 0 {
		result.warn("the file holds no reservation")
	}
	result.Warnings, result.Imported = slices.Insert(result.Warnings, 0, assumed...), new(len(p.records))
	return result, err
}

// read returns what it had to assume or leave out.
func (im *importer) read(in ReservationFile) (warnings []string, err error) {
	file, err := textfile.Open(in.File, textfile.Options{Encoding: in.Encoding, Sheet: in.Sheet})
	if err != nil {
		return nil, unreadable(err)
	}
	if im.dates, err = file.Dates(in.DateOrder); err != nil {
		return nil, invalid("date_order", "%v", err)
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
		im.settleDates()
	} else if !errors.Is(err, errEnoughFaults) {
		return nil, unreadable(err)
	}
	warnings = slices.Concat(file.Warnings(), im.dates.Warnings())
	if len(im.unread) > 0 {
		warnings = append(warnings, "columns left out: "+textfile.Enumerate(im.unread)+"; "+theColumns)
	}
	return warnings, im.faults.err()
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
	before := len(im.kept)
	goOn := im.faults.add(row.number, im.keep(row))
	switch {
	case len(im.kept) > mostImportRows:
		return invalid("", "a file holds at most %d reservations", mostImportRows)
	case len(im.kept) > before && !im.memory.Grow(row.memoryNeeded()):
		return noRoom("row", row.number)
	case !goOn || im.faults.longPast(row.number):
		return errEnoughFaults
	}
	return nil
}

// What a row needs at the peak of its commit, with the collector's slack: its record, log entry and place in the
// snapshot.
const (
	memoryPerRow     = 2800
	memoryPerLevel   = 300
	memoryPerPurpose = 64
	memoryPerByte    = 5
)

func (row fileRow) memoryNeeded() int {
	text := len(row.Filter) + len(row.Note)
	purposes := slices.Concat(row.Allow, row.Prohibit)
	for _, purpose := range purposes {
		text += len(purpose)
	}
	levels := strings.Count(row.Filter, "/")
	return memoryPerRow + memoryPerLevel*levels + memoryPerPurpose*len(purposes) + memoryPerByte*text
}

func noRoom(unit string, number int) error {
	return invalid("", "from %s %d on, the file needs more memory than the server has left; import it in parts", unit,
		number)
}

func (r *rowFaults) longPast(row int) bool {
	return len(r.list) > 0 && row > r.list[0].Row+mostRowsPastFault
}

// keep checks a row at once, so that nothing past a limit stays in memory.
func (im *importer) keep(row fileRow) error {
	open, badExpiry := im.readExpiry(&row)
	c, err := row.change()
	if err = cmp.Or(row.err, err, badExpiry); err != nil {
		return err
	}
	r := policies.Reservation{
		Filter: c.Filter, Terms: policies.Terms{Allow: c.Allow, Prohibit: c.Prohibit}, ExpiresAt: c.ExpiresAt, Note: c.Note,
	}
	if place, again := im.places[c.Filter]; again {
		return im.checkRepeat(place, r, row.expires, open)
	}
	if err := im.check(c); err != nil {
		return err
	}
	if open {
		im.openDays[len(im.kept)] = row.expires
	}
	im.places[c.Filter] = len(im.kept)
	im.kept, im.rows = append(im.kept, r), append(im.rows, row.number)
	return nil
}

// readExpiry sets the row's expiry, unless it has more than one reading so far.
func (im *importer) readExpiry(row *fileRow) (open bool, err error) {
	if row.expires == "" {
		return false, nil
	}
	at, settled, err := im.dates.Read(row.expires)
	if err != nil {
		return false, invalid("expires_at", "%v", err)
	}
	if settled {
		row.ExpiresAt = &at
	}
	return !settled, nil
}

// checkRepeat lets a filter come again with the same terms. A date that is still open must be written the same.
func (im *importer) checkRepeat(place int, r policies.Reservation, expires string, open bool) error {
	first, sameDay := im.kept[place], !open
	if firstDay, firstOpen := im.openDays[place]; firstOpen {
		r.ExpiresAt, sameDay = first.ExpiresAt, firstDay == expires
	}
	if !sameDay || !reflect.DeepEqual(r, first) {
		return invalid("filter", "row %d has other terms for %.120q", im.rows[place], r.Filter)
	}
	return nil
}

func (im *importer) settleDates() {
	for place := range im.kept {
		day, open := im.openDays[place]
		if !open {
			continue
		}
		at, err := im.dates.Settle(day)
		if err != nil {
			// One such fault stands for them all, since one flag mends them all.
			im.faults.add(im.rows[place], invalid("expires_at", "%v", err))
			break
		}
		im.kept[place].ExpiresAt, err = parseExpiry(&at)
		if !im.faults.add(im.rows[place], err) {
			break
		}
	}
	slices.SortStableFunc(im.faults.list, func(a, b Fault) int { return a.Row - b.Row })
}
