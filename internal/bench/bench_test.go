package main

import (
	"encoding/xml"
	"log"
	"math"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/shipped/load"
	"github.com/telos-mqtt/telos/internal/testenv"
	"github.com/telos-mqtt/telos/policies"
)

func TestMain(m *testing.M) {
	if len(os.Args) == 3 && os.Args[1] == mochiCommand {
		log.Fatal(serveMochi(os.Args[2]))
	}
	m.Run()
}

func TestThePageHasARegionForEachSection(t *testing.T) {
	page, err := os.ReadFile("../../docs/performance.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, s := range sections {
		_, err := replaceRegion(string(page), s.name, "")
		if onPage := err == nil; onPage == (s.name == baselineSection) {
			t.Errorf("the section %s: on the page is %t", s.name, onPage)
		}
	}
}

func TestOnlyTheNamedRegionChanges(t *testing.T) {
	const page = "a\n<!-- bench:x -->\nold\n<!-- /bench:x -->\nb\n<!-- bench:y -->\nkept\n<!-- /bench:y -->\n"
	if got, err := replaceRegion(page, "x", "new\n"); err != nil || got != strings.Replace(page, "old", "new", 1) {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := replaceRegion(strings.Replace(page, "/bench:x", "", 1), "x", ""); err == nil {
		t.Error("a region without an end was accepted")
	}
	if _, err := chooseSections("peers,nope"); err == nil || !strings.Contains(err.Error(), `"nope"`) {
		t.Errorf("an unknown section gave %v", err)
	}
}

func trialAt(label string, rates ...uint64) *trial {
	t := &trial{label: label, work: workload{title: "a < b"}}
	for _, rate := range rates {
		t.samples = append(t.samples, sample{Result: load.Result{Deliveries: rate, Elapsed: time.Second}})
	}
	return t
}

func TestMediansAndLosses(t *testing.T) {
	base, slower := trialAt("base", 100, 400, 200), trialAt("slower", 90, 200, 160)
	if got := median(losses(slower, base)); math.Abs(got-0.2) > 1e-9 {
		t.Errorf("the rounds lose 10%%, 50%% and 20%%, and the median is %v", got)
	}
	if odd, even := base.rate(), median([]float64{4, 1, 2, 9}); odd != 200 || even != 3 {
		t.Errorf("medians %v and %v, want 200 and 3", odd, even)
	}
	if got := (contest{trialAt("Telos", 999), slower, base}).fastestPeer(); got != base {
		t.Errorf("the fastest peer is %s", got.label)
	}
}

func TestBarsAreToScale(t *testing.T) {
	var svg struct {
		Rects []struct {
			Width float64 `xml:"width,attr"`
		} `xml:"rect"`
	}
	if err := xml.Unmarshal([]byte(chart([]contest{{trialAt("a", 1000), trialAt("b", 250)}})), &svg); err != nil {
		t.Fatal(err)
	}
	if len(svg.Rects) != 3 || svg.Rects[1].Width != 4*svg.Rects[2].Width || svg.Rects[2].Width == 0 {
		t.Errorf("background and bars: %v", svg.Rects)
	}
}

func TestTreesAreAsDenseAsTheTableSays(t *testing.T) {
	for want, filters := range map[int][]string{1: sparse(1300), denseMatches: dense(1300)} {
		matches := 0
		for _, filter := range filters {
			if policies.Filter(filter).Matches(root + "/124/data/0/0007") {
				matches++
			}
		}
		if distinct := len(slices.Compact(slices.Sorted(slices.Values(filters)))); matches != want || distinct != 1300 {
			t.Errorf("%d of %d filters match, want %d of 1300", matches, distinct, want)
		}
	}
}

func TestPeersCarryALoadWithoutFaults(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("the benchmark reads /proc")
	}
	testenv.Program(t, "mosquitto", "mosquitto")
	for _, peer := range []broker{stockMochi, mosquitto} {
		err := peer.with(t.Context(), func(s *server) error {
			result, err := load.Run(t.Context(), load.Config{
				Target: s.target(), Prefix: root, Groups: 2, Publishers: 2, Subscribers: 2, Payload: 100, Window: 16,
				Duration: 100 * time.Millisecond,
			})
			if use, _ := s.use(); result.Published == 0 || result.Faults() > 0 || use.resident < 1<<20 {
				t.Errorf("%s: %+v, %+v", peer.name, result, use)
			}
			return err
		})
		if err != nil {
			t.Error(err)
		}
	}
}
