package taxonomy

import (
	"strings"
	"testing"
)

// dpvFile makes DPV's CSV of terms such as "Care < #Service; /health#Ward", whose IRIs follow the core's namespace.
func dpvFile(namespace string, terms ...string) string {
	const core = "https://w3id.org/dpv"
	file := "term,iri,dpvtype,hasbroader\n"
	for _, term := range terms {
		name, broader, _ := strings.Cut(term, " < ")
		file += name + "," + core + namespace + "#" + name + "," + core + "#Purpose," + core +
			strings.ReplaceAll(broader,
				"; ", ";"+core) + "\n"
	}
	return file
}

func TestSeveralFilesMakeOneHierarchy(t *testing.T) {
	core := dpvFile("", "Service < #Purpose", "Cover < #Purpose")
	health := dpvFile("/health", "Service < #Service", "Triage < /health#Service; #Cover")
	finance := dpvFile("/finance", "Service < #Service", "Loans < /finance#Service", "Cover < #Purpose")
	const coreAndHealth = "cover\nservice\nservice/service\nservice/service/triage <cover"
	for name, c := range map[string]struct {
		files []string
		want  string
	}{
		"a sector keeps its links to the core": {[]string{core, health}, coreAndHealth},
		"in either order":                      {[]string{health, core}, coreAndHealth},
		"a module beside the whole":            {[]string{core, health, core}, coreAndHealth},
		"namesakes stay apart": {[]string{health, finance, core}, `cover
cover-finance
service
service/service
service/service-finance
service/service-finance/loans
service/service/triage <cover
b, row 2: Service is named Service-finance, since a, row 2 has another purpose of that name in the same place
b, row 4: Cover is named Cover-finance, since c, row 3 has another purpose of that name in the same place`},
		"a spreadsheet under the others": {
			[]string{"purpose,parent\nRepairs,Cover\nTyres,vans\n", core,
				`[{"fides_key": "fleet"}, {"fides_key": "fleet.vans"}]`},
			"cover\ncover/repairs\nfleet\nfleet/vans\nfleet/vans/tyres\nservice"},
		"a second file adds details": {[]string{"purpose,description\na,One",
			"purpose,description,legal basis\nA,Two,consent"},
			"a: One; consent\n" + `b, row 2: "a" is also in a, row 2; the two are taken as one purpose, and if they ` +
				`are not, rename one`},
		"classes without a type": {[]string{
			core + "Bank,x#Bank,,x#Entity\nMail,x#Mail,,https://w3id.org/dpv#Service\n",
		},
			"cover\nservice\nservice/mail\nnot purposes, so left out: Bank"},
	} {
		if got := imported(t, c.files...); got != c.want {
			t.Errorf("%s: got\n%s\nwant\n%s", name, got, c.want)
		}
	}
	_, err := read("purpose,legal basis\na,contract", "purpose,legal basis\na,consent")
	if want := `b, row 2: purpose "a" is already in a, row 2, with other details; keep one`; err == nil ||
		err.Error() != want {
		t.Errorf("got %v, want %s", err, want)
	}
}

func TestJSONLDReadsLikeTheCSV(t *testing.T) {
	const want = "cover: Cover\nservice\nservice/triage <cover: Sorting"
	expanded := strings.NewReplacer("dpv:", "https://w3id.org/dpv#", "skos:",
		"http://www.w3.org/2004/02/skos/core#").Replace(`[
		{"@id": "dpv:Triage", "@type": ["skos:Concept", "dpv:Purpose"],
		 "skos:broader": [{"@id": "x:Cover"}, {"@id": "dpv:Service"}],
		 "skos:definition": [{"@language": "de", "@value": "Sichtung"}, {"@language": "en", "@value": "Sorting"}]},
		{"@id": "dpv:purposes-classes", "@type": ["skos:ConceptScheme"]},
		{"@id": "x:Cover", "@type": ["dpv:Purpose"], "skos:prefLabel": [{"@value": "Cover"}]},
		{"@id": "dpv:Service", "@type": ["skos:Concept", "dpv:Purpose"], "skos:broader": [{"@id": "dpv:Purpose"}]}]`)
	const compact = `{"@context": {}, "@graph": [
		{"@id": "dpv:Triage", "@type": "dpv:Purpose", "rdfs:subClassOf": ["x:Cover", "dpv:Service"], "skos:definition": "Sorting"},
		{"@id": "x:Cover", "@type": "dpv:Purpose", "skos:prefLabel": "Cover"}, {"@id": "dpv:Service", "@type": "dpv:Purpose"}]}`
	for _, file := range []string{expanded, compact} {
		if got := imported(t, file); got != want {
			t.Errorf("got\n%s\nwant\n%s", got, want)
		}
	}
}
