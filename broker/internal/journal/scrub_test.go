package journal

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func scrub(t *testing.T, j *Journal) {
	t.Helper()
	select {
	case <-j.Scrub():
	case <-time.After(time.Minute):
		t.Fatal("the scrub has not ended")
	}
}

func fileHolds(t *testing.T, path, text string) bool {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return bytes.Contains(data, []byte(text))
}

// Values are from a few bytes to many pages long. Another table is written all the while.
func TestScrubLeavesTheLiveValuesAndNoOther(t *testing.T) {
	path := filepath.Join(t.TempDir(), "j.db")
	j, err := open(t, path, "1")
	must(t, err)
	random, live, stop, busy := rand.New(rand.NewPCG(1, 2)), map[string]string{}, make(chan struct{}), make(chan int)
	go func() {
		for count := 0; ; count++ {
			select {
			case <-stop:
				busy <- count
				return
			default:
				_ = j.Wait(j.Put('b', fmt.Append(nil, count), []byte("busy"))) // a loss shows in the count
			}
		}
	}()
	for round := range 6 {
		for step := range 300 {
			key := fmt.Sprint(random.IntN(200))
			var ticket Ticket
			if random.IntN(3) == 0 {
				delete(live, key)
				ticket = j.Delete('a', []byte(key))
			} else {
				live[key] = strings.Repeat(fmt.Sprintf("<%d.%d>", round, step), 1<<random.IntN(14))
				ticket = j.Put('a', []byte(key), []byte(live[key]))
			}
			if step%50 == 0 {
				must(t, j.Wait(ticket))
			}
		}
		scrub(t, j)
		expectOnlyValuesOf(t, path, live)
	}
	close(stop)
	written := <-busy
	must(t, j.Close())
	j, err = open(t, path, "1")
	must(t, err)
	defer j.Close()
	if !maps.Equal(contents(t, j, 'a'), live) || len(contents(t, j, 'b')) != written {
		t.Error("a value is lost or changed")
	}
}

func expectOnlyValuesOf(t *testing.T, path string, live map[string]string) {
	t.Helper()
	mark, allowed := regexp.MustCompile(`<\d\.\d+>`), map[string]bool{}
	for _, value := range live {
		allowed[mark.FindString(value)] = true
	}
	data, err := os.ReadFile(path)
	must(t, err)
	for _, found := range mark.FindAll(data, -1) {
		if !allowed[string(found)] {
			t.Fatalf("the file still holds %s", found)
		}
	}
}

func TestOpenScrubsWhatACrashLeft(t *testing.T) {
	path := filepath.Join(t.TempDir(), "j.db")
	j, err := open(t, path, "1")
	must(t, err)
	scrub(t, j)
	must(t, j.Wait(j.Put('a', []byte("k"), bytes.Repeat([]byte("deleted"), 10_000))))
	j.Delete('a', []byte("k"))
	must(t, j.Close())
	file, err := os.OpenFile(path, os.O_APPEND|os.O_WRONLY, 0)
	must(t, err)
	_, err = file.WriteString("half of a commit")
	must(t, err)
	must(t, file.Close())
	if !fileHolds(t, path, "deleted") {
		t.Fatal("there is nothing to scrub")
	}
	j, err = open(t, path, "1")
	must(t, err)
	defer j.Close()
	for deadline := time.Now().Add(time.Minute); fileHolds(t, path, "deleted") ||
		fileHolds(t, path, "half of a commit"); {
		if time.Now().After(deadline) {
			t.Fatal("the file is not scrubbed")
		}
		time.Sleep(time.Millisecond)
	}
}

func TestScrubWaitsForAReaderOfDeletedValues(t *testing.T) {
	path, value := filepath.Join(t.TempDir(), "j.db"), bytes.Repeat([]byte("deleted"), 1000)
	j, err := open(t, path, "1")
	must(t, err)
	defer j.Close()
	// The map is made large first, since it cannot grow under a reader.
	must(t, j.Wait(j.Put('b', []byte("room"), make([]byte, 1<<20))))
	j.Delete('b', []byte("room"))
	must(t, j.Wait(j.Put('a', []byte("k"), value)))
	scrub(t, j)
	must(t, j.Each('a', func(_, read []byte) error {
		j.Delete('a', []byte("k"))
		done := j.Scrub()
		for j.scrubber.readers.TryRLock() { // until the scrubber asks for the lock
			j.scrubber.readers.RUnlock()
			select {
			case <-done:
				t.Fatal("the scrub has ended under a reader")
			case <-time.After(time.Millisecond):
			}
		}
		if !bytes.Equal(read, value) {
			t.Error("the value has changed under its reader")
		}
		return nil
	}))
	scrub(t, j)
	if fileHolds(t, path, "deleted") {
		t.Error("the file still holds the value")
	}
}

func TestScrubIsNotDoneWhileADeletionCannotBeWritten(t *testing.T) {
	path, tooLong := filepath.Join(t.TempDir(), "j.db"), make([]byte, 40_000)
	j, err := open(t, path, "1")
	must(t, err)
	defer j.Close()
	must(t, j.Wait(j.Put('a', []byte("k"), []byte("deleted"))))
	j.Put('a', tooLong, []byte("x"))
	if j.Wait(j.Delete('a', []byte("k"))) == nil || j.scrubFile() == nil {
		t.Fatal("a pass succeeds while writes fail")
	}
	done := j.Scrub()
	j.Delete('a', tooLong)
	<-done
	if fileHolds(t, path, "deleted") {
		t.Error("the file still holds the value")
	}
}
