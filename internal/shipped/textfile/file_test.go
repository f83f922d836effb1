package textfile

import (
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"golang.org/x/text/encoding/unicode"
)

func encoded(t *testing.T, name, text string) string {
	t.Helper()
	codePage, err := encodingNamed(name)
	if err == nil {
		text, err = codePage.NewEncoder().String(text)
	}
	if err != nil {
		t.Fatal(err)
	}
	return text
}

func TestWesternTextIsAssumedAndOtherCodePagesAreNamed(t *testing.T) {
	for _, text := range []string{"Größe", "„Gruß“", "à 5 €", "d’été", "informação", "pääjohtaja", "«\u00a0été\u00a0»",
		"¿Sí?", "5 m²"} {
		rows, warnings := tableOf(strings.NewReader(encoded(t, "cp1252", "filter\n"+text)), Options{})
		if rows != "2:"+text+"=" || !strings.Contains(warnings, "Windows-1252 was assumed, and line 2 reads") {
			t.Errorf("%s: got %q and %q", text, rows, warnings)
		}
	}
	for name, text := range map[string]string{
		"cp1251": "дом", "gbk": "北京", "cp932": "テスト", "cp949": "서울", "windows-1250": "Łódź", "macintosh": "für",
		"cp850": "Jörg",
	} {
		file := encoded(t, name, "filter\n"+text)
		if rows, _ := tableOf(strings.NewReader(file), Options{}); !strings.Contains(rows, "line 2 is not UTF-8") {
			t.Errorf("%s, not named: got %q", name, rows)
		}
		if rows, warnings := tableOf(strings.NewReader(file),
			Options{Encoding: name}); rows != "2:"+text+"=" || warnings != "" {
			t.Errorf("%s: got %q and %q", name, rows, warnings)
		}
	}
	for _, c := range []struct{ file, encoding, want string }{
		{"filter\nfür\nJ\xf6rg", "", "2:für= 3:Jörg="},
		{"\ufefffilter\nfür", "cp1251", "2:für="},
		{"filter\nf\xfcr", "utf-8", "line 2 is not in the encoding utf-8"},
		{"filter", "klingon", `"klingon" is not an encoding`},
	} {
		if rows, _ := tableOf(strings.NewReader(c.file), Options{Encoding: c.encoding}); !strings.HasPrefix(rows,
			c.want) {
			t.Errorf("%q: got %q, want %q", c.file, rows, c.want)
		}
	}
}

func TestChunksSplitNoCharacterOrLineEnd(t *testing.T) {
	for shift := range 8 {
		text := strings.Repeat("x", shift) + strings.Repeat("😀", chunkBytes/2) + strings.Repeat("\r\nü", chunkBytes)
		wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
		for _, saved := range []string{text, wide} {
			file, err := Open(iotest.HalfReader(strings.NewReader(saved)), Options{})
			if err != nil {
				t.Fatal(err)
			}
			if got, err := io.ReadAll(file.text); string(got) != strings.ReplaceAll(text, "\r", "") ||
				len(file.Warnings()) > 0 {
				t.Errorf("shifted by %d, the text changed: %v %v", shift, err, file.Warnings())
			}
		}
	}
}

// endless repeats a text, and counts what is taken.
type endless struct {
	text  string
	taken int
}

func (e *endless) Read(into []byte) (int, error) {
	n := copy(into, e.text[e.taken%len(e.text):])
	e.taken += n
	return n, nil
}

// readAll reads a file as what it looks like.
func readAll(r io.Reader) error {
	file, err := Open(r, Options{})
	switch {
	case err != nil:
		return err
	case file.IsJSON():
		in := file.JSON()
		return in.Documents(in.Skip)
	case !strings.HasPrefix(file.Head(), "filter"):
		return file.Lines(func(int, string) bool { return true })
	}
	table, err := file.Table("filter")
	if err != nil {
		return err
	}
	for _, err = range table.Rows() {
		continue
	}
	return err
}

func TestReadingEndsAtALimit(t *testing.T) {
	for _, c := range []struct {
		start, repeated, want string
		within                int // bytes
	}{
		{"filter,allow\n", ",", "row 2 has more than the limit of 16384 columns", MaxColumns},
		{"filter", ",", "row 1 has more than the limit of 16384 columns", MaxColumns},
		{"filter\n", "a", "a cell that is longer than the limit", MaxCellBytes},
		{"filter\n\"", "a\n", "or a quotation mark that is not closed", MaxCellBytes},
		{"filter\n", strings.Repeat(" ", 999) + ",", "row 2 is longer than the limit", MaxRowBytes},
		{"filter\n", "\n", "limit of 2000000 rows", MaxRows},
		{"filter\n", strings.Repeat(",", 999) + "\n", "limit of 50000000 cells", MaxCells},
		{"[", "[", "nested deeper than the limit", maxJSONDepth},
		{`["`, "a", "a value is longer than the limit", MaxCellBytes},
		{"[[", "1,", "a value is longer than the limit", MaxCellBytes},
		{"[", "1,", "limit of 2000000 rows", 2 * MaxRows},
		{"", "{}\n", "limit of 2000000 rows", 3 * MaxRows},
		{"", "a", "line 1 is longer than the limit", MaxRowBytes},
		{"a", "\n", "limit of 2000000 rows", MaxRows},
	} {
		rest := &endless{text: strings.Repeat(c.repeated, 1000)}
		err := readAll(io.MultiReader(strings.NewReader(c.start), rest))
		if err == nil || !strings.Contains(err.Error(), c.want) || rest.taken > c.within+2*headBytes {
			t.Errorf("%q and %.9q: got %v after %d bytes, want %s", c.start, c.repeated, err, rest.taken, c.want)
		}
	}
}

func TestAStreamThatBreaksOffIsNoShorterFile(t *testing.T) {
	broken := errors.New("the line went dead")
	for _, row := range []string{"filter\n", "{}\n", "name:hash\n"} {
		for _, count := range []int{1, headBytes} {
			err := readAll(io.MultiReader(strings.NewReader(strings.Repeat(row, count)), iotest.ErrReader(broken)))
			if !errors.Is(err, broken) {
				t.Errorf("%d times %q: got %v", count, row, err)
			}
		}
	}
}

func TestJSON(t *testing.T) {
	for text, want := range map[string]string{
		`[1, "a\"//,]", {"b": [true,],}, ]`: `1 "a\"//,]"{"b":[true ]}`,
		"// a\n[ /* b\n*/ null // c\n]":     "null ",
		"[1]\n[2]":                          "1 2 ",
		"[\n1\n2]":                          "1 line 3: not valid JSON: ',' is expected",
		"[[1 2]]":                           "line 1: not valid JSON: invalid character '2' after array element",
		"[{\"a\": \"b\n}]":                  "line 1: not valid JSON: a string is not closed",
		"[1,":                               "1 line 1: not valid JSON: it is cut short",
	} {
		file, _ := Open(strings.NewReader(text), Options{})
		in, got := file.JSON(), ""
		err := in.Documents(func() error {
			return in.Elements(func() error {
				value, err := in.Value()
				got += string(value)
				return err
			})
		})
		if err != nil {
			got += err.Error()
		}
		if got != want || !file.IsJSON() {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}

// firstDate reads cells as an import does, and returns the first one's moment and the warnings, or the error.
func firstDate(order string, cells ...string) string {
	dates, err := new(File).Dates(order)
	if err != nil {
		return err.Error()
	}
	at, settled, err := dates.Read(cells[0])
	for i := 1; i < len(cells) && err == nil; i++ {
		_, _, err = dates.Read(cells[i])
	}
	if err == nil && !settled {
		at, err = dates.Settle(cells[0])
	}
	if err != nil {
		return err.Error()
	}
	return at.UTC().Format(time.DateTime) + " " + strings.Join(dates.Warnings(), "; ")
}

func TestDates(t *testing.T) {
	for want, spellings := range map[string][]string{
		"2027-12-31 00:00:00": {
			"2027-12-31", "31.12.2027", "31.12.27", "31/12/2027", "12/31/2027", "12/31/27", "2027/12/31", "20271231",
			"31 Dec 2027",
			"December 31, 2027", "31-Dec-27", "31. Dezember 2027", "2027年12月31日", "２０２７-１２-３１", "46752", "1830211200",
			"1830211200000",
		},
		"2027-12-31 18:30:00": {
			"2027-12-31T18:30", "2027-12-31 18:30:00Z", "2027-12-31 19:30:00+0100", "2027-12-31T19:30:00.5+01",
			"31.12.2027 18:30",
			"12/31/2027 6:30 PM", "2027-12-31 18:30:00 UTC", "46752,7708333333",
		},
		"is not a time such as": {"31.02.2027", "2027", "30", "Dec 2027", "never", "2027-13-01", "2027-12-31 25:00",
			"2027-12-31 18:30 CET"},
	} {
		for _, cell := range spellings {
			if got := firstDate("", cell); !strings.Contains(got, want) {
				t.Errorf("%s: got %s, want %s", cell, got, want)
			}
		}
	}
}

func TestTheOrderOfDatesIsShownOrGivenAndNeverGuessed(t *testing.T) {
	for _, c := range []struct{ order, cells, want string }{
		{"", "01/02/2030", `"01/02/2030" could be 1 February 2030 or 2 January 2030`},
		{"", "01/02/2030 2030-12-31 05/05/2030", `"01/02/2030" could be`},
		{"", "31/12/27", `"31/12/27" could be 31 December 2027 or 27 December 2031`},
		{"", "01/02/2030 31/12/2030", `2030-02-01 00:00:00 dates such as "31/12/2030" were read as day, month, year`},
		{"", "01/02/2030 12/31/2030", `2030-01-02 00:00:00 dates such as "12/31/2030" were read as month, day, year`},
		{"", "01.02.2030", `2030-02-01 00:00:00 dates such as "01.02.2030" were read as day, month, year`},
		{"", "31/12/2030 12/31/2030", `"12/31/2030" has day and month in another order than "31/12/2030"`},
		{"mdy", "01.02.2030", "2030-01-02 00:00:00"},
		{"ymd", "31/12/27", "2031-12-27 00:00:00 years of two digits"},
		{"mdy", "31/12/2030", `"31/12/2030" is not a date in the order month, day, year`},
		{"us", "2030-01-01", "the order of dates is dmy, mdy or ymd"},
	} {
		if got := firstDate(c.order, strings.Fields(c.cells)...); !strings.HasPrefix(got, c.want) {
			t.Errorf("%s %s: got %s, want %s", c.order, c.cells, got, c.want)
		}
	}
}
