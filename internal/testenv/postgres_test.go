package testenv

import "testing"

func TestPostgresKeepsItsDataAndPortAcrossARestart(t *testing.T) {
	p := StartPostgres(t)
	if a, b := p.NewDatabase(t), p.NewDatabase(t); a == b {
		t.Fatalf("two databases share the URL %s", a)
	}
	p.must(p.execute("CREATE TABLE kept ()"))
	p.Stop()
	if p.execute("SELECT 1") == nil {
		t.Fatal("a stopped server answered")
	}
	p.Start()
	p.must(p.execute("SELECT * FROM kept"))
}
