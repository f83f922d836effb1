package textfile

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

const orderHint = "give the order of its dates (--date-order dmy, mdy or ymd, or ?date_order= over REST)"

// order is one way to read a date such as 01/02/03.
type order struct {
	name, inWords    string
	day, month, year int // their places
}

var (
	dayFirst = order{"dmy", "day, month, year", 0, 1, 2}
	orders   = []order{dayFirst, {"mdy", "month, day, year", 1, 0, 2}, {"ymd", "year, month, day", 2, 1, 0}}
)

// Dates reads the dates of one file. They all have one order, so 31/12/2030 in any row tells how to read 01/02/2030.
type Dates struct {
	possible []order
	given    bool
	from1904 bool
	// The first cell of each sort that needed an assumption.
	ordered, counted, shortYear string
	undotted                    bool // a date that needs an order is written without dots
}

// Dates begins to read dates in the order "dmy", "mdy" or "ymd", or in the one that they show for "".
func (f *File) Dates(orderName string) (*Dates, error) {
	d := &Dates{possible: orders, given: orderName != "", from1904: f.workbook != nil && f.workbook.From1904}
	if !d.given {
		return d, nil
	}
	i := slices.IndexFunc(orders, func(o order) bool { return strings.EqualFold(o.name, orderName) })
	if i < 0 {
		return nil, fmt.Errorf("the order of dates is dmy, mdy or ymd, and not %.20q", orderName)
	}
	d.possible = orders[i : i+1]
	return d, nil
}

// Read returns the moment in a cell, which is in UTC unless it gives a zone. If the cell has several readings so far,
// settled is false, and Settle gives the right one once all cells have been read.
func (d *Dates) Read(cell string) (at time.Time, settled bool, err error) {
	if at, err := time.Parse(time.RFC3339, cell); err == nil {
		return at, true, nil
	}
	if at, err := time.Parse(time.DateOnly, cell); err == nil {
		return at, true, nil
	}
	if at, isCount := readCount(cell, d.from1904); isCount {
		if d.counted == "" {
			d.counted = fmt.Sprintf("%s as %s", cell, at.Format(time.RFC3339))
		}
		return at, true, nil
	}
	written := splitMoment(cell)
	if written.ownOrder == nil {
		return d.readInOrder(cell, written)
	}
	at, valid := written.in(*written.ownOrder)
	if !valid {
		return at, false, notADate(cell)
	}
	d.noteYear(cell, written, *written.ownOrder)
	return at, true, nil
}

func (d *Dates) readInOrder(cell string, written moment) (at time.Time, settled bool, err error) {
	var fitting []order
	settled = true
	for _, o := range d.possible {
		reading, valid := written.in(o)
		if valid && len(fitting) == 0 {
			at = reading
		}
		if valid {
			fitting, settled = append(fitting, o), settled && reading.Equal(at)
		}
	}
	if len(fitting) == 0 {
		return at, false, d.misfit(cell, written)
	}
	if len(fitting) < len(d.possible) && !d.given {
		d.ordered = cell
	}
	d.possible, d.undotted = fitting, d.undotted || !written.dotted
	d.noteYear(cell, written, fitting[0])
	return at, settled, nil
}

func (d *Dates) misfit(cell string, written moment) error {
	fits := func(o order) bool {
		_, valid := written.in(o)
		return valid
	}
	switch {
	case !slices.ContainsFunc(orders, fits):
		return notADate(cell)
	case d.given:
		return fmt.Errorf("%.60q is not a date in the order %s", cell, d.possible[0].inWords)
	}
	return fmt.Errorf("%.60q has day and month in another order than %.60q; write all dates alike", cell, d.ordered)
}

func notADate(cell string) error {
	return fmt.Errorf("%.60q is not a time such as 2030-01-31T12:00:00Z or a date such as 2030-01-31", cell)
}

func (d *Dates) noteYear(cell string, written moment, o order) {
	if d.shortYear == "" && len(written.parts[o.year]) == 2 {
		d.shortYear = cell
	}
}

// Settle reads a cell that Read left open, by what the whole file has shown.
func (d *Dates) Settle(cell string) (time.Time, error) {
	// Wherever dates are written with dots, the day comes first.
	if !d.undotted && len(d.possible) > 1 && d.possible[0] == dayFirst {
		d.possible, d.ordered = orders[:1], cell
	}
	written := splitMoment(cell)
	at, settled, err := d.readInOrder(cell, written)
	if err != nil || settled {
		return at, err
	}
	other, _ := written.in(d.possible[1])
	if other.Equal(at) {
		other, _ = written.in(d.possible[len(d.possible)-1])
	}
	const inWords = "2 January 2006"
	return at, fmt.Errorf("%.60q could be %s or %s, and no other date in the file tells which; %s",
		cell, at.Format(inWords), other.Format(inWords), orderHint)
}

// Warnings says what was assumed.
func (d *Dates) Warnings() (warnings []string) {
	if d.ordered != "" && len(d.possible) == 1 {
		warnings = append(warnings, fmt.Sprintf("dates such as %q were read as %s, in UTC; if that is wrong, %s",
			d.ordered, d.possible[0].inWords, orderHint))
	}
	if d.shortYear != "" {
		warnings = append(warnings, fmt.Sprintf("years of two digits, as in %q, were read as 2000 to 2099",
			d.shortYear))
	}
	if d.counted != "" {
		warnings = append(warnings, "numbers were read as dates, such as "+d.counted)
	}
	return warnings
}
