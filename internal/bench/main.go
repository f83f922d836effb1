package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"
)

// section is one marked region of the page, and what measures it.
type section struct {
	name    string
	measure func(*bench, context.Context) (markdown string, err error)
}

// baselineSection runs only if there is a baseline. It compares two builds, so it is printed and has no place on the
// page.
const baselineSection = "baseline"

var sections = []section{
	{"peers", (*bench).peers},
	{"single", (*bench).single},
	{"persistent", (*bench).persistent},
	{"backlog", (*bench).backlog},
	{"fleet", (*bench).fleet},
	{"users", (*bench).users},
	{baselineSection, (*bench).againstBaseline},
	{"overhead", (*bench).overhead},
	{"churn", (*bench).churn},
	{"withdrawals", (*bench).withdrawals},
	{"paper", (*bench).paper},
	{"subscribe", (*bench).subscribeRate},
	{"trees", (*bench).trees},
	{"scaling", (*bench).scaling},
	{"memory", (*bench).memory},
	{"start", (*bench).startAndImport},
	{"logins", (*bench).logins},
	{"cluster-withdraw", (*bench).clusterWithdraw},
	{"cluster-throughput", (*bench).clusterThroughput},
}

// bench holds the settings of one invocation.
type bench struct {
	binary   string // Telos
	baseline string // another build of Telos to compare it with, or ""
	page     string
	profile  string // the folder for CPU profiles, or ""
	rounds   int
	seconds  float64
	shrink   int // divides the large counts, for a quick trial of the benchmark itself

	fleets, fleetOn, fleetFlags string
	loads                       string // those of the section users; "" for all

	faults []error // what Telos delivered wrongly; the figures are written all the same
}

func main() {
	log.SetFlags(0)
	if len(os.Args) >= 3 && os.Args[1] == mochiCommand {
		log.Fatal(serveMochi(os.Args[2], os.Args[3:]...))
	}
	var b bench
	only := flag.String("only", "", "sections to run, separated by commas (default all): "+sectionNames())
	flag.StringVar(&b.binary, "telos", "bin/telos", "the binary to measure")
	flag.StringVar(&b.page, "page", "docs/performance.md", `the page to update, or "" to print the figures only`)
	flag.StringVar(&b.profile, "profiles", "", "keep a CPU profile of Telos from each run of a load in this `folder`")
	flag.IntVar(&b.rounds, "rounds", 3, "runs of each load on each broker")
	flag.Float64Var(&b.seconds, "seconds", 4, "measured length of one run")
	flag.IntVar(&b.shrink, "shrink", 1,
		"divide the numbers of reservations, subscriptions and idle connections by this")
	flag.StringVar(&b.baseline, "baseline", "", "another Telos `binary`, for the sections baseline and fleet")
	flag.StringVar(&b.fleets, "fleet", defaultFleets, "the fleets, each as DEVICES@RATE; a rate of 0 is flat out")
	flag.StringVar(&b.fleetOn, "fleet-on", strings.Join(fleetPlaces, ","), "the rows of the section fleet")
	flag.StringVar(&b.fleetFlags, "fleet-flags", "", "further flags for Telos with audit; {data} is its data folder")
	flag.StringVar(&b.loads, "loads", "", "the loads of the section users: devices, tls, fan-out, large (default all)")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := b.run(ctx, *only)
	stop()
	if err != nil {
		log.Fatal("bench: ", err)
	}
}

func sectionNames() string {
	var names []string
	for _, s := range sections {
		names = append(names, s.name)
	}
	return strings.Join(names, ", ")
}

func splitList(list string) []string { return strings.Fields(strings.ReplaceAll(list, ",", " ")) }

func chooseSections(only string) ([]section, error) {
	var chosen []section
	for _, name := range splitList(only) {
		i := slices.IndexFunc(sections, func(s section) bool { return s.name == name })
		if i < 0 {
			return nil, fmt.Errorf("there is no section %q; the sections are %s", name, sectionNames())
		}
		chosen = append(chosen, sections[i])
	}
	if chosen == nil {
		return sections, nil
	}
	return chosen, nil
}

// run measures each section and writes it at once. One that fails leaves its
// old figures in place and does not stop the others.
func (b *bench) run(ctx context.Context, only string) error {
	chosen, err := chooseSections(only)
	switch {
	case err != nil:
		return err
	case runtime.GOOS != "linux":
		return errors.New("CPU time and memory are read from /proc, so this needs Linux; `telos bench` runs anywhere")
	case b.rounds < 1 || b.seconds <= 0 || b.shrink < 1:
		return errors.New("rounds, seconds and shrink must be above zero")
	case b.baseline == "" && strings.Contains(only, baselineSection):
		return errors.New("the section baseline needs another Telos to compare with; add BASELINE=/path/to/telos")
	case b.shrink > 1 && b.page != "":
		return errors.New(`shrunk figures are not for the page; add -page ""`)
	case b.loads != "" && b.page != "":
		return errors.New(`a part of a table is not for the page; add PAGE= or -page ""`)
	case b.profile != "" && b.page != "":
		return errors.New(`figures taken under the profiler are not for the page; add PAGE= or -page ""`)
	}
	var failures []error
	for _, s := range chosen {
		if s.name == baselineSection && b.baseline == "" {
			continue
		}
		began := time.Now()
		log.Printf("== %s", s.name)
		markdown, err := s.measure(b, ctx)
		if err == nil {
			fmt.Printf("\n%s\n", markdown)
			err = b.write(s.name, markdown+"\n"+b.provenance(s.name))
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err != nil {
			log.Printf("== %s FAILED: %v", s.name, err)
			failures = append(failures, fmt.Errorf("%s: %w", s.name, err))
		}
		log.Printf("== %s took %.0f s", s.name, time.Since(began).Seconds())
	}
	return errors.Join(append(failures, b.faults...)...)
}

func (b *bench) duration() time.Duration { return time.Duration(b.seconds * float64(time.Second)) }

// count returns n, unless the run is shrunk.
func (b *bench) count(n int) int { return max(n/b.shrink, 1) }
