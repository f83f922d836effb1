package output

import (
	"bufio"
	"io"
	"strings"
	"testing"
	"time"
)

func TestTableAlignsAndDisarmsItsCells(t *testing.T) {
	var got strings.Builder
	rows := [][]string{{"NAME", "NOTE"}, {"東京", "\x1b[2J\u009b\u202e"}, {"e\u0301", "a\nb\tc"}, {"", "\xff"}}
	if err := Table(&got, rows); err != nil {
		t.Fatal(err)
	}
	want := "NAME  NOTE\n" + `東京  \x1b[2J\u009b\u202e` + "\ne\u0301     " + `a\nb\tc` + "\n-     \ufffd\n"
	if got.String() != want {
		t.Errorf("got\n%swant\n%s", &got, want)
	}
}

func TestBytes(t *testing.T) {
	for n, want := range map[int64]string{0: "0 bytes", 1023: "1023 bytes", 1536: "1.5 KiB", 3 << 30: "3.0 GiB"} {
		if got := Bytes(n); got != want {
			t.Errorf("Bytes(%d) = %q, want %q", n, got, want)
		}
	}
}

func TestProgressReportsBytesUntilStopped(t *testing.T) {
	reader, writer := io.Pipe()
	p := startProgress(writer, "copying", 4096, time.Millisecond, "%s\n", "")
	_, _ = p.Write(make([]byte, 2048))
	for lines := bufio.NewScanner(reader); lines.Scan() &&
		!strings.HasPrefix(lines.Text(), "copying: 2.0 KiB of 4.0 KiB, "); {
		if strings.Contains(lines.Text(), "KiB") {
			t.Fatalf("got %q", lines.Text())
		}
	}
	reader.Close()
	p.Stop()
	p.Stop()
}
