package xlsx

import (
	"archive/zip"
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"path"
	"strings"
)

// Limits on a workbook.
const (
	MaxPackedBytes   = 32 << 20  // a zip file has its index at the end, so it is held whole
	MaxUnpackedBytes = 128 << 20 // of the parts that are read, and again of the text in a sheet's cells
	MaxSheets        = 256

	maxParts       = 10_000
	maxIndexBytes  = 1 << 20 // the lists of sheets and of parts
	maxStyleBytes  = 16 << 20
	maxSharedBytes = 64 << 20
	maxSharedTexts = 3_000_000
)

var (
	errUnpacked = fmt.Errorf("the workbook unpacks to more than the limit of %d MiB; save the sheet as CSV",
		MaxUnpackedBytes>>20)
	errOtherArchive = errors.New("this is a workbook or an archive, but not an .xlsx file; save it as .xlsx or CSV")
)

// Workbook is an open .xlsx file.
type Workbook struct {
	Sheets []Sheet
	// From1904 says that days are counted from 1904, as Excel for the Mac once did.
	From1904 bool

	files     map[string]*zip.File // by name in lower case
	unpacked  uint64
	dateStyle []bool
	// The shared strings lie end to end, so that a million short ones cost little more than their text.
	shared     strings.Builder
	sharedEnds []uint32
}

// Sheet is one tab of a workbook.
type Sheet struct {
	Name   string
	Hidden bool
	part   string
}

// link is a relationship of one part to another.
type link struct{ kind, target string }

// Open reads a workbook up to its sheets.
func Open(r io.Reader) (*Workbook, error) {
	data, err := io.ReadAll(io.LimitReader(r, MaxPackedBytes+1))
	switch {
	case err != nil:
		return nil, err
	case len(data) > MaxPackedBytes:
		return nil, fmt.Errorf("the workbook is larger than the limit of %d MiB; save the sheet as CSV",
			MaxPackedBytes>>20)
	case bytes.Count(data, []byte("PK\x01\x02")) > maxParts: // each entry of the index begins so
		return nil, fmt.Errorf("the workbook has more than the limit of %d parts", maxParts)
	}
	archive, err := zip.NewReader(bytes.NewReader(data), int64(len(data)))
	if err != nil {
		return nil, errors.New("this is a workbook or an archive that is cut short or damaged; save it again")
	}
	w := &Workbook{files: map[string]*zip.File{}}
	for _, file := range archive.File {
		w.files[strings.ToLower(strings.ReplaceAll(file.Name, `\`, "/"))] = file
	}
	if w.files["_rels/.rels"] == nil {
		return nil, errOtherArchive
	}
	top, err := w.links("")
	if err != nil {
		return nil, err
	}
	return w, w.readIndex(targetOf(top, "officeDocument"))
}

func (w *Workbook) readIndex(name string) error {
	if path.Ext(name) != ".xml" {
		return errOtherArchive
	}
	links, err := w.links(name)
	if err != nil {
		return err
	}
	err = w.scan(name, maxIndexBytes, func(_ *part, tag xml.StartElement) error {
		switch to := links[attribute(tag, "id")]; {
		case tag.Name.Local == "workbookPr":
			w.From1904 = w.From1904 || isTrue(attribute(tag, "date1904"))
		case tag.Name.Local == "sheet" && to.kind == "worksheet":
			hidden := strings.HasSuffix(strings.ToLower(attribute(tag, "state")), "hidden")
			w.Sheets = append(w.Sheets, Sheet{Name: attribute(tag, "name"), Hidden: hidden, part: to.target})
		}
		return nil
	})
	switch {
	case err != nil:
		return err
	case len(w.Sheets) == 0:
		return errOtherArchive
	case len(w.Sheets) > MaxSheets:
		return fmt.Errorf("the workbook has more than the limit of %d sheets", MaxSheets)
	}
	if err := w.readStyles(targetOf(links, "styles")); err != nil {
		return err
	}
	return w.scan(targetOf(links, "sharedStrings"), maxSharedBytes, w.addSharedString)
}

// scan visits the opening tags of a part. The name "" stands for one that the workbook does without.
func (w *Workbook) scan(name string, most uint64, visit func(*part, xml.StartElement) error) error {
	if name == "" {
		return nil
	}
	p, err := w.open(name, most)
	if err != nil {
		return err
	}
	return p.each(func(tag xml.StartElement) error { return visit(p, tag) })
}

// links returns the relationships of a part by their ids, or those of the whole file for "".
func (w *Workbook) links(of string) (map[string]link, error) {
	folder, name := path.Split(of)
	links := map[string]link{}
	return links, w.scan(folder+"_rels/"+name+".rels", maxIndexBytes, func(_ *part, tag xml.StartElement) error {
		target, absolute := strings.CutPrefix(attribute(tag, "Target"), "/")
		if !absolute {
			target = path.Join(folder, target)
		}
		links[attribute(tag, "Id")] = link{path.Base(attribute(tag, "Type")), target}
		return nil
	})
}

func targetOf(links map[string]link, kind string) string {
	for _, l := range links {
		if l.kind == kind {
			return l.target
		}
	}
	return ""
}

func (w *Workbook) addSharedString(p *part, tag xml.StartElement) error {
	if tag.Name.Local != "si" {
		return nil
	}
	if len(w.sharedEnds) == maxSharedTexts {
		return fmt.Errorf("the workbook has more than the limit of %d texts; save the sheet as CSV", maxSharedTexts)
	}
	text, _, err := p.content()
	w.shared.WriteString(text)
	w.sharedEnds = append(w.sharedEnds, uint32(w.shared.Len()))
	return err
}

func (w *Workbook) sharedString(index int) (text string, found bool) {
	if index < 0 || index >= len(w.sharedEnds) {
		return "", false
	}
	var start uint32
	if index > 0 {
		start = w.sharedEnds[index-1]
	}
	// A copy, lest one cell that is kept hold all the others in memory.
	return strings.Clone(w.shared.String()[start:w.sharedEnds[index]]), true
}
