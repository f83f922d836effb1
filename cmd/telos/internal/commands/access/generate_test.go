package access

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestSecretsSurviveAnOutputThatFails(t *testing.T) {
	const secrets = "name,secret\ncar1,ABC\n"
	failingOutput := func() *secretsOutput {
		to, err := openSecretsOutput(filepath.Join(t.TempDir(), "secrets.csv"), nil)
		if err != nil {
			t.Fatal(err)
		}
		to.file.Close()
		return to
	}
	first, second, spare := failingOutput(), failingOutput(), t.TempDir()
	var printed strings.Builder

	t.Setenv("TMPDIR", spare)
	err := first.save([]byte(secrets), &printed)
	first.dropIfUnused()
	saved, _ := filepath.Glob(filepath.Join(spare, "*"))
	if len(saved) != 1 || err == nil || !strings.Contains(err.Error(), saved[0]) || printed.Len() > 0 {
		t.Fatalf("saved %v and printed %q, with the error %v", saved, &printed, err)
	}
	if text, _ := os.ReadFile(saved[0]); string(text) != secrets {
		t.Errorf("the spare file holds %q", text)
	}
	if _, err := os.Stat(first.name); err == nil {
		t.Error("the output that failed is left behind")
	}

	t.Setenv("TMPDIR", filepath.Join(spare, "missing"))
	if err := second.save([]byte(secrets), &printed); err == nil || printed.String() != secrets {
		t.Errorf("without a spare file it printed %q, with the error %v", &printed, err)
	}
}
