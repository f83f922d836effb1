package store

import (
	"encoding/json"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

func TestTheQuickDecoderReadsWhatTheGeneralOneDoes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pieces := []string{"a", "ü", "/", ",", ":", "}", "]", "note", `"`, `,"note":"`, "<", "\n"}
	text := func() string {
		var b strings.Builder
		for range random.IntN(3) {
			b.WriteString(pieces[random.IntN(len(pieces))])
		}
		return b.String()
	}
	purposes := func() (list []policies.Purpose) {
		for range random.IntN(3) {
			list = append(list, policies.Purpose(text()))
		}
		return list
	}
	var bodies decoder
	quick := 0
	for range 5000 {
		r := change(policies.Reserve, policies.Filter(text()))
		r.Allow, r.Prohibit, r.Note = purposes(), purposes(), text()
		if random.IntN(2) == 0 {
			r.ExpiresAt = time.UnixMicro(random.Int64N(1 << 52)).UTC()
		}
		if random.IntN(8) == 0 {
			r.Client = text()
		}
		body, err := r.encode()
		noError(t, err)
		var got, want Record
		noError(t, bodies.decode(body, &got))
		noError(t, json.Unmarshal([]byte(body), &want))
		if !reflect.DeepEqual(got, want) {
			t.Fatalf("%s is read as %+v", body, got)
		}
		if bodies.plainReservation(body, &got.Change) {
			quick++
		}
	}
	if quick < 500 {
		t.Errorf("only %d bodies were read the quick way", quick)
	}
}

func TestTheFirstReleaseCannotReadAnImport(t *testing.T) {
	r := Record{Change: policies.Change{Kind: policies.Import}, Import: &Import{ID: "x", Rows: 1}}
	body, err := r.encode()
	noError(t, err)
	var asReleased struct{ Kind, Value string }
	if json.Unmarshal([]byte(body), &asReleased) == nil {
		t.Errorf("it would read %s, and pass over it", body)
	}
}
