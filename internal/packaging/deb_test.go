package packaging_test

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
	"github.com/telos-mqtt/telos/internal/testenv"
)

func TestMain(m *testing.M) { harness.Main(m) }

func run(t *testing.T, program string, args ...string) string {
	t.Helper()
	output, err := exec.Command(program, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", program, args, err, output)
	}
	return string(output)
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// pack returns a .deb around binary.
func pack(t *testing.T, binary, version string) string {
	t.Helper()
	testenv.Program(t, "dpkg-deb", "dpkg")
	t.Setenv("DEB_COMPRESSION", "none")
	folder := t.TempDir()
	run(t, "./deb", binary, version, runtime.GOARCH, folder)
	made, _ := filepath.Glob(filepath.Join(folder, "telos_*.deb"))
	if len(made) != 1 {
		t.Fatalf("made %q", made)
	}
	return made[0]
}

func TestVersionsSortAsTheyWereMade(t *testing.T) {
	earlier := "0"
	for _, version := range []string{"0.0.0-20260101.gabc", "1.0.0-rc1", "1.0.0", "1.0.0-9-gfff",
		"1.0.0-10-gaaa-dirty", "1.0.1"} {
		later := strings.TrimSpace(run(t, "dpkg-deb", "--field", pack(t, "deb", version), "Version"))
		run(t, "dpkg", "--compare-versions", earlier, "lt", later)
		earlier = later
	}
}

// serve runs the unit's own command with the packaged configuration, both
// moved under root and onto free ports.
func serve(t *testing.T, root string) (addresses harness.Addresses) {
	t.Helper()
	move := strings.NewReplacer(" /", " "+root+"/", ":1883", ":0", ":8080", ":0")
	config := filepath.Join(root, "etc/telos/telos.yaml")
	if err := os.WriteFile(config, []byte(move.Replace(read(t, config))), 0o600); err != nil {
		t.Fatal(err)
	}
	start := regexp.MustCompile(`(?m)^ExecStart=(.*)`).
		FindStringSubmatch(read(t, root, "lib/systemd/system/telos.service"))
	words := strings.Fields(move.Replace(" " + start[1]))
	cmd := harness.Command(words[0], words[1:]...)
	cmd.Dir, cmd.Env = root, []string{}
	process := harness.Spawn(t, cmd)
	harness.Eventually(t, "the packaged server listens", func() bool {
		if !process.Running() {
			t.Fatal(process.Output())
		}
		text, err := os.ReadFile(filepath.Join(root, "var/lib/telos/server.json"))
		return err == nil && json.Unmarshal(text, &addresses) == nil
	})
	return addresses
}

func TestThePackageRunsTheWalkThrough(t *testing.T) {
	curl, publish := testenv.Program(t, "curl", "curl"), testenv.Program(t, "mosquitto_pub", "mosquitto-clients")
	deb, root := pack(t, harness.Binary(t), "1.2.3"), t.TempDir()
	run(t, "dpkg-deb", "--raw-extract", deb, root)
	if conffiles := read(t, root, "DEBIAN/conffiles"); conffiles != "/etc/telos/telos.yaml\n" {
		t.Errorf("an upgrade keeps %q", conffiles)
	}
	for _, script := range []string{"postinst", "prerm", "postrm"} {
		run(t, "sh", "-n", filepath.Join(root, "DEBIAN", script))
	}

	server := serve(t, root)
	token := strings.TrimSpace(read(t, root, "var/lib/telos/admin-token"))
	rest := func(method, path, body string) {
		run(t, curl, "--fail-with-body", "-sS", "--noproxy", "*", "-X", method, "-H", "Authorization: Bearer "+token,
			"--json", body, server.HTTP+path)
	}
	subscriber := func(filter string) *mqtttest.Client {
		client := mqtttest.Join(t, server.MQTT, mqtttest.Options{})
		client.Subscribe(filter, 1)
		return client
	}
	const location = "country1/area3/vehicle2342/location/"
	host, port, _ := strings.Cut(server.MQTT, ":")

	rest("PUT", "/v1/reservations",
		`{"filter":"`+location+`#","allow":["operational","marketing"],"prohibit":["marketing/individualized"]}`)
	billing, ads := subscriber("!AP/country1/HASH{operational/billing}"),
		subscriber("!AP/country1/HASH{marketing/individualized}")
	plain := subscriber("country1/#")
	run(t, publish, "-h", host, "-p", port, "-q", "1", "-t", location+"city", "-m", "Berlin")
	billing.ExpectOnly("Berlin")
	ads.ExpectNothing()
	plain.ExpectNothing()

	rest("POST", "/v1/withdrawals", `{"filter":"`+location+`#","purposes":["operational"]}`)
	run(t, publish, "-h", host, "-p", port, "-q", "1", "-t", location+"city", "-m", "Potsdam")
	billing.ExpectNothing()
}
