package textfile

import (
	"archive/zip"
	"bytes"
	"fmt"
	"io"
	"maps"
	"strings"
	"testing"
)

const (
	sheet1, sheet2 = "xl/worksheets/1.xml", "xl/worksheets/2.xml"
	index, shared  = "xl/workbook.xml", "xl/sharedStrings.xml"
	headerRow      = `<row><c t="s"><v>0</v></c><c t="s"><v>1</v></c></row>`
	twoSheets      = `<sheets><sheet name="Notes" r:id="two"/><sheet name="Consent" r:id="one"/></sheets>`
)

func sheetOf(rows string) string {
	return "<worksheet><sheetData>" + headerRow + rows + "</sheetData></worksheet>"
}

func sharedOf(more string) string {
	return "<sst><si><t>filter</t></si><si><t>expires_at</t></si>" + more + "</sst>"
}

// workbook packs a small workbook with these parts replaced. The part named by huge declares a gigabyte.
func workbook(t *testing.T, replaced map[string]string, huge string) io.Reader {
	t.Helper()
	link := func(id, kind, target string) string {
		return fmt.Sprintf(`<Relationship Id=%q Type="relationships/%s" Target=%q/>`, id, kind, target)
	}
	parts := map[string]string{
		"_rels/.rels": link("book", "officeDocument", index),
		"xl/_rels/workbook.xml.rels": link("one", "worksheet", "worksheets/1.xml") +
			link("two", "worksheet", "/"+sheet2) +
			link("text", "sharedStrings", "sharedStrings.xml") + link("looks", "styles", "styles.xml"),
		"xl/styles.xml": `<styleSheet><numFmts><numFmt numFmtId="164" formatCode="dd\.mm\.yyyy"/>
			<numFmt numFmtId="165" formatCode="[Red]0 &quot;days&quot;"/></numFmts><cellStyleXfs><xf numFmtId="14"/></cellStyleXfs>
			<cellXfs><xf numFmtId="0"/><xf numFmtId="14"/><xf numFmtId="164"/><xf numFmtId="165"/></cellXfs></styleSheet>`,
		index: `<sheets><sheet name="Consent" r:id="one"/></sheets>`, shared: sharedOf(""), sheet1: sheetOf(""),
		sheet2: "<worksheet/>",
	}
	maps.Copy(parts, replaced)
	var packed bytes.Buffer
	archive := zip.NewWriter(&packed)
	for name, content := range parts {
		create, header := archive.CreateHeader, &zip.FileHeader{Name: name, Method: zip.Deflate}
		if name == huge {
			create, header.UncompressedSize64 = archive.CreateRaw, 1<<30
		}
		part, err := create(header)
		if err == nil {
			_, err = io.WriteString(part, content)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	if err := archive.Close(); err != nil {
		t.Fatal(err)
	}
	return &packed
}

func TestWorkbooks(t *testing.T) {
	type parts = map[string]string
	rows := func(rows string) parts { return parts{sheet1: sheetOf(rows)} }
	second := func(cell string) string { return `<row><c t="str"><v>a</v></c>` + cell + `</row>` }
	merged := func(block string) parts {
		return parts{sheet1: strings.Replace(sheetOf(second("")), "</w", `<mergeCell ref="`+block+`"/></w`, 1)}
	}
	for name, c := range map[string]struct {
		parts                      parts
		sheet, huge, want, warning string
	}{
		"dates": {parts: rows(second(`<c s="1"><v>46752</v></c>`) + second(`<c s="2"><v>46752.770833333336</v></c>`)),
			want: "2:a=2027-12-31 3:a=2027-12-31 18:30:00"},
		"numbers": {parts: rows(second(`<c><v>46752</v></c>`) + second(`<c s="3"><v>365.10000000000002</v></c>`)),
			want: "2:a=46752 3:a=365.1"},
		"days from 1904": {
			parts: parts{index: `<workbookPr date1904="1"/><sheet r:id="one"/>`,
				sheet1: sheetOf(second(`<c s="1"><v>45290</v></c>`))},
			want: "2:a=2027-12-31"},
		"rich text and gaps": {parts: parts{
			shared: sharedOf("<si><r><t>a_x000D_\n</t></r>\n<r><t>&amp;b</t></r><rPh><t>hint</t></rPh></si>"),
			sheet1: sheetOf(`<row r="9"><c r="A9" t="s"><v>2</v></c><c r="XFD9" s="1"/></row>`)}, want: "9:a\n&b="},
		"a hidden row": {parts: rows(`<row hidden="1"><c t="inlineStr"><is><t>a</t></is></c></row>`), want: "2:a=",
			warning: "hidden rows"},
		"a sheet of notes": {parts: parts{index: twoSheets, sheet1: sheetOf(second(""))},
			want: "2:a=", warning: `only "Consent" was read`},
		"two sheets that fit": {parts: parts{index: twoSheets, sheet2: sheetOf("")},
			want: "the sheets Notes, Consent could each be meant"},
		"a sheet by name": {
			parts: parts{index: twoSheets, sheet2: sheetOf(second(""))}, sheet: "notes", want: "2:a=",
		},
		"a sheet that is not": {sheet: "x", want: `the workbook has no sheet "x"; its sheets are Consent`},
		"merged values":       {parts: merged("B2:B3"), want: "the cells B2:B3 are merged"},
		"merged elsewhere":    {parts: merged("C2:C3"), want: "2:a="},
		"a name made a date": {parts: rows(`<row><c s="1"><v>46752</v></c></row>`),
			want: "the spreadsheet has made the date"},
		"a failed formula": {parts: rows(`<row><c t="e"><f>1/0</f><v>#DIV/0!</v></c></row>`),
			want: "the cell holds #DIV/0!"},
		"no result": {parts: rows(`<row><c><f>B1</f><v></v></c></row>`),
			want: "the cell holds a formula without its result"},
		"cut short": {parts: parts{sheet1: "<sheetData>" + headerRow + second("")},
			want: "the workbook is damaged"},
		"a missing string": {parts: rows(`<row><c t="s"><v>99999999999</v></c></row>`),
			want: "row 2: the workbook is damaged"},
		"a row too far down": {parts: rows(`<row r="99999999999999999999"/>`),
			want: "the sheet has more than the limit of 1048576 rows"},
		"a cell too far right": {parts: rows(`<row><c r="ZZZZZZZZZZZZZZZZ2"/></row>`),
			want: "row 2: a cell is beyond the limit"},
		"cells without end": {parts: rows("<row>" + strings.Repeat("<c/>", MaxColumns+1)),
			want: "row 2: a cell is beyond the limit"},
		"a long text": {parts: parts{shared: sharedOf("<si><t>" + strings.Repeat("a", 2<<20))},
			want: "a cell or tag of the workbook"},
		"a huge sheet": {huge: sheet1,
			want: `"xl/worksheets/1.xml" in the workbook unpacks to more than the limit of 128 MiB`},
		"huge shared strings": {huge: shared,
			want: `"xl/sharedStrings.xml" in the workbook unpacks to more than the limit of 64 MiB`},
		"a huge part not read": {huge: sheet2, parts: rows(second("")), want: "2:a="},
		"some other zip's main": {parts: parts{index: "<document/>"},
			want: "this is a workbook or an archive, but not an .xlsx file"},
		"one string in every row": {parts: parts{
			shared: sharedOf("<si><t>" + strings.Repeat(" ", 500_000) + "</t></si>"),
			sheet1: sheetOf(strings.Repeat(`<row><c t="s"><v>2</v></c></row>`, 300))},
			want: "the workbook unpacks to more than the limit"},
	} {
		got, warnings := tableOf(workbook(t, c.parts, c.huge), Options{Sheet: c.sheet})
		if !strings.HasPrefix(got, c.want) || !strings.Contains(warnings, c.warning) {
			t.Errorf("%s: got %.200q and %q, want %q and %q", name, got, warnings, c.want, c.warning)
		}
	}
}
