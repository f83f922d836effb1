package segment

import (
	"errors"
	"io"
	"slices"

	"github.com/parquet-go/parquet-go"
)

// readShapes reads the shape of each row of p.
func (r *Reader) readShapes(p page) error {
	varying, err := r.readNames(p)
	if err != nil {
		return err
	}
	allowed, mixed, err := r.readAllowed(p)
	if err != nil {
		return err
	}
	r.shapeOf = slices.Grow(r.shapeOf[:0], p.size)[:p.size]
	key := shapeKey{}
	for start, end := 0, 0; start < p.size; start = end {
		end = p.size
		for _, name := range varying {
			key.names[name] = r.names[name][start]
		}
		key.allowed = allowed
		if mixed {
			key.allowed = r.booleans[start].Boolean()
		}
		if mixed || len(varying) > 0 {
			end = r.endOfRun(varying, mixed, start, end)
		}
		number := r.shapeNumber(p.group, key)
		for i := start; i < end; i++ {
			r.shapeOf[i] = number
		}
	}
	return nil
}

// endOfRun returns the first row after start that has another shape, or end.
func (r *Reader) endOfRun(varying []int, mixed bool, start, end int) int {
	same := start + 1
	for ; same < end && (!mixed || r.booleans[same].Boolean() == r.booleans[start].Boolean()); same++ {
		for _, name := range varying {
			if r.names[name][same] != r.names[name][start] {
				return same
			}
		}
	}
	return same
}

// readNames reads the columns of names that hold more than one in this group, and says which those are.
func (r *Reader) readNames(p page) (varying []int, err error) {
	for name := range nameColumns {
		if p.words[name] == nil {
			p.words[name], err = p.dictionary(firstNameColumn + name)
			if err != nil {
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
		allowed, mixed = least.Boolean(), least.Boolean() != most.Boolean()
		if !mixed {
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
		number = r.shapes.Number(shapeOf(names, key.allowed))
		if g.shapes == nil {
			g.shapes = map[shapeKey]uint32{}
		}
		g.shapes[key] = number
	}
	return number
}
