package textfile

import (
	"fmt"
	"io"
	"strings"
	"testing"
)

func TestDecode(t *testing.T) {
	for _, file := range []string{
		"a\n😀", "\ufeffa\r\n😀", "a\r😀\x1a", "a\r\r\n😀",
		"\xff\xfea\x00\r\x00\n\x00\x3d\xd8\x00\xde", "\xfe\xff\x00a\x00\n\xd8\x3d\xde\x00",
		"a\x00\n\x00\x3d\xd8\x00\xde", "\x00a\x00\n\xd8\x3d\xde\x00",
		"\xff\xfe\x00\x00a\x00\x00\x00\n\x00\x00\x00\x00\xf6\x01\x00",
	} {
		if got, err := Decode([]byte(file)); got != "a\n😀" {
			t.Errorf("%q: got %q, %v", file, got, err)
		}
	}
	for file, want := range map[string]string{
		"ab\nf\xfcr": "line 2 is not UTF-8", "ab\n\n\x00": "line 3 holds a NUL", "\xff\xfea": "cut short",
		"\xff\xfe\x3d\xd8":  "cut short",
		"\xff\xfe\x00\x00a": "cut short", "PK\x03\x04": "workbook",
	} {
		if _, err := Decode([]byte(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", file, err, want)
		}
	}
}

func TestTable(t *testing.T) {
	for file, want := range map[string]string{
		"filter,expires_at\na,1\nb":                             "2:a=1 3:b=",
		"Expires At; FILTER \n1; \"a;b,c\"":                     "2:a;b,c=1",
		"filter\texpires-at\n\t1\n":                             "2:=1",
		"```csv\nfilter,expires_at\na,1\n```":                   "3:a=1",
		"filter|expires_at\na|1":                                "2:a=1",
		"sep=;\nfilter;expires_at;;\na;1;;;":                    "3:a=1",
		"Our \"list\", 2030\n\n,\nfilter,expires_at\n\n,\na,1":  "7:a=1",
		"Filter\nfilter,expires_at\na,1":                        "3:a=1",
		"filter\na\nfilter":                                     "2:a= 3:filter=",
		"filter,expires_at\n\"a\nb\",1\nFilter,Expires at\nc,2": "2:a\nb=1 4:c=2",
		"filter,expires_at\n'+/a,'1":                            "2:+/a='1",
		"filter,ExpiresAt,x,X\n5\" disk,\"1\" ,2,3":             `2:5" disk=1`,
		",filter,expires_at\n0,a,1\n# a remark\n1,#,2":          "2:a=1 4:#=2",
		"filter,expires_at\n\"a\"b,1": `row 2: a quotation mark is out of place; put the ` +
			`whole cell in "quotes" and double those inside it`,
		"filter\n#N/A": "the cell holds #N/A, the result of a formula " +
			"that failed",
		"topic,expires_at\na,1": "found no header row: one of the first rows must " +
			"name a column filter",
		"filter,Filter": `row 1: the column "filter" is there twice`,
		"filter,expires_at\n\na,1,2": "row 3 has 3 cells and the header has 2; put a cell " +
			"that holds ',' in quotes",
		"filter,expires_at,\na,1,2": "row 2 has 3 cells and the header has 2; put a cell " +
			"that holds ',' in quotes",
		"filter,expires_at\na,1\n\"b,2\nc,3": `row 3: a quotation mark is out of place; put the ` +
			`whole cell in "quotes" and double those inside it`,
	} {
		if got, _ := tableOf(strings.NewReader(file), Options{}); got != want {
			t.Errorf("%q: got %q, want %q", file, got, want)
		}
	}
}

// tableOf returns the rows of a file as "number:filter=expires_at", or the error, and the warnings.
func tableOf(r io.Reader, options Options) (rows, warnings string) {
	file, err := Open(r, options)
	if err != nil {
		return err.Error(), ""
	}
	table, err := file.Table("filter")
	if err == nil {
		err = table.Use("filter", "expires_at")
	}
	if err != nil {
		return err.Error(), ""
	}
	var got []string
	for row, err := range table.Rows() {
		if err == nil {
			err = row.CheckName("filter")
		}
		if err != nil {
			return err.Error(), ""
		}
		got = append(got, fmt.Sprintf("%d:%s=%s", row.Number, row.Get("filter"), row.Get("missing", "expires_at")))
	}
	return strings.Join(got, " "), strings.Join(file.Warnings(), "\n")
}

func TestSafeCellDisarmsFormulasAndIsUndone(t *testing.T) {
	for text, want := range map[string]string{"=1+1": "'=1+1", "+/a": "'+/a", "-1": "'-1", "@a": "'@a", " =1": "' =1",
		"'=1": "''=1", "'a": "'a", "a=1": "a=1", "": ""} {
		if got := SafeCell(text); got != want || plainCell(got) != text {
			t.Errorf("%q: got %q, and back %q", text, got, plainCell(got))
		}
	}
}
