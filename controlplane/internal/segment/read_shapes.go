package segment

import (
	"errors"
	"io"
	"slices"

	"github.com/parquet-go/parquet-go"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
)

// begin makes p the page at hand, and reads the shape of each of its rows.
func (r *Reader) begin(p page) error {
	varying, err := r.readNames(p)
	if err != nil {
		return err
	}
	allowed, mixed, err := r.readAllowed(p)
	if err != nil {
		return err
	}
	r.table.Reset(nil)
	rows := slices.Grow(r.table.Rows, p.size)[:p.size]
	key, last := shapeKey{allowed: allowed}, uint32(0)
	for i := range rows {
		changed := i == 0
		for _, name := range varying {
			changed = changed || key.names[name] != r.names[name][i]
			key.names[name] = r.names[name][i]
		}
		if mixed && key.allowed != r.booleans[i].Boolean() {
			changed, key.allowed = true, !key.allowed
		}
		if changed {
			last = r.shapeNumber(p.group, key)
		}
		rows[i] = logged.Row{Shape: last}
	}
	r.table.Rows, r.table.Shapes = rows, r.shapes.List
	return nil
}

// readNames reads the columns of names that hold more than one in this group, and says which those are.
func (r *Reader) readNames(p page) (varying []int, err error) {
	for name := range nameColumns {
		if p.words[name] == nil {
			if p.words[name], err = p.dictionary(firstNameColumn + name); err != nil {
				return nil, err
			}
		}
		if len(p.words[name]) == 1 {
			continue
		}
		varying = append(varying, name)
		err = p.read(firstNameColumn+name, func(values parquet.Page) error {
			data := values.Data()
			r.names[name] = append(r.names[name][:0], data.Int32()...)
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return varying, nil
}

func (g *group) dictionary(column int) (words []string, err error) {
	pages, err := g.column(column)
	if err != nil {
		return nil, err
	}
	dictionary, err := pages.ReadDictionary()
	if err != nil || dictionary == nil {
		return nil, errors.Join(err, errors.New("a column of names has no dictionary"))
	}
	for i := range int32(dictionary.Len()) {
		words = append(words, string(dictionary.Index(i).ByteArray()))
	}
	return words, nil
}

// readAllowed returns the verdict of all rows of p or, if they are mixed, leaves each in r.booleans.
func (r *Reader) readAllowed(p page) (allowed, mixed bool, err error) {
	err = p.read(allowedColumn, func(values parquet.Page) error {
		least, most, _ := values.Bounds()
		if allowed, mixed = least.Boolean(), least.Boolean() != most.Boolean(); !mixed {
			return nil
		}
		r.booleans = slices.Grow(r.booleans[:0], p.size)[:p.size]
		if n, err := values.Values().ReadValues(r.booleans); n < p.size {
			return errors.Join(err, io.ErrUnexpectedEOF)
		}
		return nil
	})
	return allowed, mixed, err
}

func (r *Reader) shapeNumber(g *group, key shapeKey) uint32 {
	number, known := g.shapes[key]
	if !known {
		var names [nameColumns]string
		for name, word := range key.names {
			names[name] = g.words[name][word]
		}
		if number = r.shapes.Number(shapeOf(names, key.allowed)); g.shapes == nil {
			g.shapes = map[shapeKey]uint32{}
		}
		g.shapes[key] = number
	}
	return number
}
