package audit

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// bucket is an S3 server on loopback.
type bucket struct {
	url     string
	backend *s3mem.Backend
	// fault, if set, answers each request for a segment in the place of the server that it is given.
	fault atomic.Pointer[s3Fault]
}

type s3Fault func(server http.Handler, w http.ResponseWriter, r *http.Request)

// startBucket names the endpoint, the region and the credentials, so the client asks no other host.
func startBucket(t *testing.T) *bucket {
	t.Setenv("AWS_ACCESS_KEY_ID", "test-id")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "test-secret")
	b := &bucket{backend: s3mem.New()}
	err := b.backend.CreateBucket("audit")
	if err != nil {
		t.Fatal(err)
	}
	s3 := gofakes3.New(b.backend).Server()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !strings.Contains(r.Header.Get("Authorization"), "Credential=test-id/") {
			t.Errorf("%s %s is not signed", r.Method, r.URL)
		}
		fault := b.fault.Load()
		if fault != nil && strings.HasSuffix(r.URL.Path, ".parquet") {
			(*fault)(s3, w, r)
		} else {
			s3.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(server.Close)
	b.url = "s3://audit/fleet?region=eu-central-1&endpoint=" + server.URL
	return b
}

func (b *bucket) segments(f *fixture) (names []string) {
	list, err := b.backend.ListBucket("audit", &gofakes3.Prefix{HasPrefix: true, Prefix: "fleet/decisions/"},
		gofakes3.ListBucketPage{})
	f.must(err)
	for _, object := range list.Contents {
		names = append(names, object.Key)
	}
	return names
}

func onUpload(fault s3Fault) *s3Fault {
	return new(s3Fault(func(server http.Handler, w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPut {
			fault(server, w, r)
		} else {
			server.ServeHTTP(w, r)
		}
	}))
}

func refuse(_ http.Handler, w http.ResponseWriter, _ *http.Request) {
	w.WriteHeader(http.StatusForbidden)
}

func (f *fixture) chunks() (count int) {
	f.must(f.raw.QueryRow("SELECT count(*) FROM decision_chunks").Scan(&count))
	return count
}

func TestASegmentLeavesTheDatabaseOnlyOnceS3HasIt(t *testing.T) {
	b, f := startBucket(t), newFixture(t, "")
	f.restart(func(o *Options) { o.Archive = b.url })
	f.drive()
	for name, fault := range map[string]*s3Fault{
		"is refused": onUpload(refuse),
		"is taken and dropped": onUpload(func(_ http.Handler, _ http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
		}),
		"breaks off": onUpload(func(http.Handler, http.ResponseWriter, *http.Request) {
			panic(http.ErrAbortHandler)
		}),
		"is stored, and answered with an error": onUpload(func(
			server http.Handler, w http.ResponseWriter, r *http.Request,
		) {
			server.ServeHTTP(httptest.NewRecorder(), r)
			w.WriteHeader(http.StatusInternalServerError)
		}),
		"is stored with other bytes": onUpload(func(_ http.Handler, _ http.ResponseWriter, r *http.Request) {
			data, _ := io.ReadAll(r.Body)
			name := strings.TrimPrefix(r.URL.Path, "/audit/")
			_, _ = b.backend.PutObject("audit", name, map[string]string{}, bytes.NewReader(flipBit(data)),
				int64(len(data)), nil)
		}),
	} {
		_, err := b.backend.DeleteMulti("audit", b.segments(f)...)
		f.must(err)
		b.fault.Store(fault)
		_, err = f.Seal(t.Context())
		rows, skipped := f.rows()
		troubles := fmt.Sprint(f.upkeep.troubles())
		if err == nil || f.part(5).Form != store.FormSealed || len(rows) != 5 || len(skipped) > 0 {
			t.Fatalf("an upload that %s gives %v, and leaves %d rows in the form %s", name, err, len(rows),
				f.part(5).Form)
		}
		if !strings.Contains(troubles, "the archive s3://audit/fleet cannot be used") ||
			strings.Contains(troubles, "secret") {
			t.Errorf("after an upload that %s, the status says %s", name, troubles)
		}
	}

	b.fault.Store(nil)
	done := f.sealNow()
	if done.Archived != 1 || f.chunks() != 0 || len(b.segments(f)) != 1 || len(f.upkeep.troubles()) > 0 {
		t.Errorf("the repeated upload gives %+v, and leaves %d chunks and %q", done, f.chunks(), b.segments(f))
	}
	expectSound(t, "in the end", f.verify(nil), 5)
}

func TestAllReadersAndRetentionReachS3(t *testing.T) {
	b := startBucket(t)
	f := signedLog(newFixture(t, ""), b.url)
	f.sealNow()
	if f.chunks() != 0 || len(b.segments(f)) != 3 {
		t.Fatalf("%d chunks are in the database, and %q in the archive", f.chunks(), b.segments(f))
	}
	oneCar := Listing{Selection: Selection{Topics: []policies.Filter{"cars/3"}}}
	page, err := f.List(t.Context(), oneCar)
	f.must(err)
	replay, err := f.Replay(t.Context(), Selection{}, func(uint64) {})
	f.must(err)
	summary, err := f.Summarize(t.Context(), SummaryQuery{})
	f.must(err)
	if len(page.Items) != 6 || replay.Checked != 30 || len(replay.Disagreements) > 0 || summary.Delivered != 30 {
		t.Errorf("%d rows of one car, %d deliveries in all, and the replay %+v", len(page.Items),
			summary.Delivered, replay)
	}
	expectSound(t, "in evidence", verifyFolder(f, f.export(Period{}), f.publicKey()), 30)

	// An archive that is away is neither an empty answer nor damage, and what is due in it is not forgotten.
	b.fault.Store(new(s3Fault(refuse)))
	_, err = f.List(t.Context(), oneCar)
	if !strings.Contains(fmt.Sprint(err), "the archive s3://audit/fleet cannot be used") {
		t.Errorf("a search without the archive gives %v", err)
	}
	third := time.UnixMicro(f.part(30).Stored)
	f.notary.Retention = time.Microsecond
	if f.prune(t.Context(), third) == nil {
		t.Error("pruning without the archive does not fail")
	}
	b.fault.Store(nil)
	f.must(f.prune(t.Context(), third))
	v := f.verify(nil)
	expectSound(t, "after pruning", v, 31)
	if left := b.segments(f); v.Pruned != 20 || v.Gaps != 0 || len(left) != 1 || left[0] != "fleet/"+f.part(30).File() {
		t.Errorf("%d rows are pruned with %d gaps, and the archive has %q", v.Pruned, v.Gaps, left)
	}
}

func TestADiskThatIsNotMountedIsNotTakenForTheArchive(t *testing.T) {
	t.Parallel()
	f := signedLog(newFixture(t, ""), filepath.Join(t.TempDir(), "archive"))
	f.must(os.Rename(f.Archive, f.Archive+".away"))
	_, sealing := f.Seal(t.Context())
	_, searching := f.List(t.Context(), Listing{})
	for _, err := range []error{sealing, searching} {
		if !strings.Contains(fmt.Sprint(err), "check that it is mounted") {
			t.Errorf("without the archive: %v", err)
		}
	}
	f.must(os.Rename(f.Archive+".away", f.Archive))
	done := f.sealNow()
	if done.Archived != 1 {
		t.Errorf("once it is back: %+v", done)
	}
	expectSound(t, "once it is back", f.verify(nil), 30)
}
