package regoworker

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

func TestMain(m *testing.M) {
	Install()
	os.Exit(m.Run())
}

func policy(body string) map[string]string {
	return map[string]string{"p.rego": "package telos.policy\n" + body}
}

func compile(t *testing.T, body string) *regopolicy.Program {
	t.Helper()
	program, err := regopolicy.Compile(t.Context(), policy(body))
	if err != nil {
		t.Fatal(err)
	}
	return program
}

// doubling returns lines that make v<n> of two v<n-1> by step.
func doubling(n int, step string) string {
	lines := `v0 := "0123456789abcdef"`
	for i := range n {
		lines += fmt.Sprintf("; v%d := %s", i+1, strings.ReplaceAll(step, "V", fmt.Sprint("v", i)))
	}
	return lines + fmt.Sprintf("; x := v%d", n)
}

func peakMiB(t *testing.T, who int) int64 {
	var usage syscall.Rusage
	if err := syscall.Getrusage(who, &usage); err != nil {
		t.Fatal(err)
	}
	return int64(usage.Maxrss) >> 10 //nolint:unconvert // it is narrower on 32-bit systems
}

func TestRegoThatBalloonsIsRefusedAndCostsItsCallerNothing(t *testing.T) {
	limit := regexp.MustCompile(`^p.rego:4: (the policy passed the limit of 512 MiB of memory|purposes ran ` +
		`out of time)`)
	for name, line := range map[string]string{
		"a range":         `x := numbers.range(1, 10000000000)`,
		"a network":       `x := net.cidr_expand("::/0")`,
		"string doubling": doubling(40, `concat("", [V, V])`),
		"nested comprehensions": `r := numbers.range(1, 1000); x := [[[sprintf("%9999d", [c]) | some c in r] | some ` +
			`b in r] | some a in r]`,
		"sprintf widths":      `x := sprintf(concat("", ["%999999[1]d" | some _ in numbers.range(1, 9000)]), [1])`,
		"one huge allocation": `s := sprintf("%100000d", [1]); x := replace(s, " ", s)`,
		"a huge number":       `x := bits.lsh(1, 40000000000)`,
	} {
		t.Run(name, func(t *testing.T) {
			_, err := regopolicy.Compile(t.Context(),
				policy("purposes[\"ok\"] := {}\npurposes[\"a\"] := {\"description\": x} if {\n"+line+" }"))
			if _, ok := errors.AsType[*regopolicy.CompileError](err); !ok || !limit.MatchString(err.Error()) {
				t.Errorf("got %v", err)
			}
		})
	}
	// The program itself and the heap it starts with come on top of the limit.
	if self, workers := peakMiB(t, syscall.RUSAGE_SELF), peakMiB(t, syscall.RUSAGE_CHILDREN); self > 200 ||
		workers > 512+128 {
		t.Errorf("this process grew to %d MiB, and a worker to %d MiB", self, workers)
	}
	if !compile(t, `purposes["a"] := {}`).Policy().Hierarchy.Declares("a") {
		t.Error("the next policy lost its purpose")
	}
}

func TestOtherExcessIsRefused(t *testing.T) {
	for body, want := range map[string]string{
		"x := " + strings.Repeat("[", 1<<20): "p.rego:2: syntax error",
		`purposes[sprintf("p%d", [i])] := {"description": sprintf("%4000d", [i])} if some i in ` +
			`numbers.range(1, 5000)`: "more than the limit of 16 MiB",
		`refuse contains "x" if { r := numbers.range(1, 1000); some a in r; some b in r; some c in r; a + ` +
			`b + c < 0 }`: "p.rego:2: refuse ran out of time",
	} {
		if _, err := regopolicy.Compile(t.Context(), policy(body)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %.300v, want %s", err, want)
		}
	}
}

func TestTheLargestHierarchyFits(t *testing.T) {
	var body strings.Builder
	for i := range policies.MaxDeclaredPurposes {
		fmt.Fprintf(&body, "purposes[\"p%d\"] := {\"description\": \"Purpose number %[1]d\"}\n", i)
	}
	if got := len(compile(t, body.String()).Policy().Hierarchy.Declarations()); got != policies.MaxDeclaredPurposes {
		t.Errorf("%d purposes", got)
	}
}

func TestCancellingStopsAWorkerThatChecksNoDeadline(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer cancel()
	_, err := regopolicy.Compile(ctx, policy(`purposes["a"] := x if { `+doubling(60, "[V, V]")+" }"))
	if !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
	compile(t, "")
}

func refuse(t *testing.T, program *regopolicy.Program, filter policies.Filter) ([]string, error) {
	return program.Refuse(t.Context(), policies.Reservation{Filter: filter}, "")
}

// The rule asks for its 5 GB at once, so on a machine of any speed memory runs out before time does.
func TestARuleThatBalloonsRefusesOneReservation(t *testing.T) {
	program := compile(t, `refuse contains input.reservation.filter if true
refuse contains x if { input.reservation.filter == "big"; x := bits.lsh(1, 40000000000) }`)
	_, err := refuse(t, program, "big")
	if _, ok := errors.AsType[*policies.Refusal](err); !ok || !strings.Contains(err.Error(), "512 MiB") {
		t.Errorf("got %v", err)
	}
	if got, err := refuse(t, program, "next"); !slices.Equal(got, []string{"next"}) {
		t.Errorf("the next reservation: %q, %v", got, err)
	}
}

func TestProgramsShareAWorkerAndKeepTheirOwnRules(t *testing.T) {
	var callers sync.WaitGroup
	for i := range 3 {
		program := compile(t, fmt.Sprintf(`refuse contains "%d" if true`, i))
		callers.Go(func() {
			for range 20 {
				if got, err := refuse(t, program, "t"); !slices.Equal(got, []string{strconv.Itoa(i)}) {
					t.Errorf("program %d: %q, %v", i, got, err)
				}
			}
		})
	}
	callers.Wait()
}

func BenchmarkRefuse(b *testing.B) {
	program, err := regopolicy.Compile(b.Context(),
		policy(`refuse contains "no" if startswith(input.reservation.filter, "health/")`))
	if err != nil {
		b.Fatal(err)
	}
	for b.Loop() {
		if got, err := program.Refuse(b.Context(), policies.Reservation{Filter: "health/#"}, ""); len(got) != 1 {
			b.Fatal(got, err)
		}
	}
}
