package taxonomy

import (
	"os"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/shipped/textfile"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

func fixture(t *testing.T, name string) string {
	data, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// read calls its files a, b and so on.
func read(contents ...string) (*Taxonomy, error) {
	var files []File
	for i, content := range contents {
		files = append(files, File{string(rune('a' + i)), strings.NewReader(content)})
	}
	return Read(files, textfile.Options{})
}

// imported compiles the Rego for files, and returns a line for each purpose and then each warning.
func imported(t *testing.T, files ...string) string {
	t.Helper()
	taxonomy, err := read(files...)
	if err != nil {
		t.Fatal(err)
	}
	program, err := regopolicy.Compile(t.Context(), map[string]string{"p.rego": taxonomy.Rego()})
	if err != nil {
		t.Fatalf("%v in\n%s", err, taxonomy.Rego())
	}
	var lines []string
	for _, d := range program.Policy().Hierarchy.Declarations() {
		line := string(d.Name)
		for _, parent := range d.AlsoUnder {
			line += " <" + string(parent)
		}
		lines = append(lines, strings.TrimRight(line+": "+d.Description+"; "+d.LegalBasis, ":; "))
	}
	return strings.Join(append(lines, taxonomy.Warnings...), "\n")
}

func TestImport(t *testing.T) {
	const fides = "fleet: Running cars, vans and bikes\nfleet/repair: Repairs\nfleet/repair/tyres: Changing tyres"
	for name, c := range map[string]struct{ file, want string }{
		"DPV": {fixture(t, "dpv.csv"), `fines: Passing on tickets
promotion: Winning riders
promotion/offers: Discounts, "deals" and the like
promotion/offers/targetedoffers <tailoring: Offers for one rider
tailoring: Tailoring
row 6: Fines is under Promotion, which is not a purpose in this file; that link is left out
not purposes, so left out: Purpose, Region, hasRegion`},
		"Fideslang CSV": {fixture(t, "fides.csv"),
			fides + "\nrow 5: fleet.repair.tyres names the parent workshop, which does not fit its key; the dotted " +
				"key decides"},
		"Fideslang YAML":         {fixture(t, "fides.yml"), fides},
		"Fideslang JSON":         {fixture(t, "fides.json"), fides},
		"several YAML documents": {"---\ndata_use:\n- fides_key: a\n---\n- fides_key: b\n---\n", "a\nb"},
		"a missing prefix": {`[{"fides_key": "a.b"}]`,
			"a\na/b\nentry 1: a.b is under a, which is not in the file; it is declared without a description"},
		"a spreadsheet": {fixture(t, "sheet.csv"), `finance: Keeping the books; legal obligation
marketing
marketing/analytics: Measuring demand; consent
operational: Running the service; contract
operational/billing <finance: Charging for trips, fuel and tolls; contract
operational/billing/reminders: Mahnungen für Kunden; contract
row 6: "marketing/analytics" makes a purpose "marketing", which has no row, since a / begins a level`},
		"a slash without a parent": {"purpose\nA/B testing\n",
			"a\na/b testing\n" + `row 2: "A/B testing" makes a purpose "a", which has no row, since a / ` +
				`begins a level`},
		"JSON as people edit it":  {"// ours\n[{\"fides_key\": \"a\", \"tags\": [1,],},]", "a"},
		"no-break spaces in YAML": {"-\u00a0fides_key:\u00a0a\n  description:\u00a0b\n", "a: b"},
		"JSON Lines":              {"{\"fides_key\": \"a\"}\n{\"fides_key\": \"a.b\"}\n", "a\na/b"},
		"YAML in a code fence":    {"```yaml\ndata_use:\n- fides_key: a\n```\n", "a"},
		"as Excel saves it": {"\ufeffOur purposes;;\r\n;;\r\nNAME; Parent ;Owner\r\na;;x\r\n;;\r\nb;A;\r\n",
			"a\na/b\ncolumns left out: owner; those read are purpose, parent, also_under, description and legal_basis"},
		"one name, two places": {"purpose,parent\na,\nb,\nx,a\nx,b\ny,b/x\n", "a\na/x\nb\nb/x\nb/x/y"},
		"paths with parents": {"purpose,parent\na/b,a\na/c,d\nd,\ne,\"b; d\"\nf,a\n",
			"a\na/b\na/b/e <d\na/c <d\na/f\nd\n" +
				`row 2: "a/b" makes a purpose "a", which has no row, since a / begins a level`},
		"a repeated row": {"purpose\na\nA\n", "a\nrow 3: skipped, since it repeats row 2"},
		"text that is not Rego": {"purpose,description\na,\"\"\"}\nroles[\"\"x\"\"] := \\ <b>\ufeff.\"\n",
			"a: \"} roles[\"x\"] := \\ <b>\ufeff."},
	} {
		t.Run(name, func(t *testing.T) {
			if got := imported(t, c.file); got != c.want {
				t.Errorf("got\n%s\nwant\n%s", got, c.want)
			}
		})
	}
}

func TestFaultsNameTheirPlace(t *testing.T) {
	for file, want := range map[string]string{
		"":           "the file is empty",
		"a,b\n1,2":   "this is not W3C DPV",
		"PK\x03\x04": "this is a workbook",
		"purpose\n":  "the file, read as a spreadsheet, holds no purpose",
		"purpose\n\n\xd0\xe5\xea\xeb\xe0\xec\xe0":           "line 3 is not UTF-8",
		"purpose,description\n\n,text":                      "row 3: a purpose cannot be empty",
		"purpose\n\"a, b\"":                                 `row 2: purpose "a, b" holds one of`,
		"purpose,parent\nMarketing,\nA/B testing,Marketing": `row 3: "A/B testing" would make a purpose "a"`,
		"purpose,parnet\na,\nb,a":                           `unknown column "parnet"; if it means "parent"`,
		"purpose\n#REF!":                                    "row 2: the cell holds #REF!",
		"@prefix dpv: <https://w3id.org/dpv#> .":            "this is Turtle, XML or a web page; of DPV, take the file",
		"purpose\n" + strings.Repeat("a\n", maxEntries+1):   "there are more than the limit of 20000 rows",
		"data_use: [" + strings.Repeat("a,", 500_000):       "the YAML has more than the limit",
		"purpose\n*":              `row 2: purpose "*" cannot be declared`,
		"purpose,parent\na,\nb,c": `row 3: the parent "c" is not in the file`,
		"purpose,parent\nc,a\na,b\nb,a": "row 3: the parents form a cycle: a is under " +
			"b is under a",
		"purpose,also under\na,b\nb,a": `row 2: purpose "a" is in a cycle`,
		"purpose,parent\na/x,\nb/x,\ny,x": `row 4: the parent "x" could be that of row 2 ` +
			`or of row 3`,
		"purpose,description\na,one\nA,two":                   `row 3: purpose "a" is already in row 2`,
		"fides_key,name\ndata_category,Data\n":                "row 2: this is Fideslang's list of data_category",
		"data_category:\n- fides_key: user":                   `the file has no entries under "data_use"`,
		"data_use:\n- fides_key: a\n- name: b":                "line 3 has no fides_key",
		"data_use:\n- fides_key: [a]":                         "line 2: an entry must have",
		"data_use:\n- a: \"":                                  "not valid YAML: line 2",
		"{\"data_use\": [\n{,}]}":                             "line 2: not valid JSON",
		"[\n{\"fides_key\": 7}]":                              "line 2: fides_key must be a string",
		"purpose,description\na," + strings.Repeat("x", 4097): "row 2: a description or legal basis is longer",
	} {
		if _, err := read(file); err == nil || !strings.HasPrefix(err.Error(), "a: "+want) {
			t.Errorf("%.60q: got %v, want %s", file, err, want)
		}
	}
}
