package wire

import (
	"bytes"
	"slices"
	"testing"
)

func userProperty(name, value string) []byte {
	return appendField(appendField([]byte{propUser}, name), value)
}

func TestPublishKeepsWhatSubscribersAreOwed(t *testing.T) {
	kept := slices.Concat(userProperty("a", "1"), userProperty("Prohibit-Purposes", "m"),
		AppendCorrelation(nil, []byte{0, 1}))
	added := slices.Concat(AppendAlias(nil, 3), AppendExpiry(nil, 60), AppendPurpose(nil, "forged"),
		userProperty(" Telos-Purpose", "forged"))
	d := Delivery{
		Version: V5, Topic: "t", Payload: make([]byte, 300), Forward: kept, Added: added, ID: 7, QoS: 2, Retain: true,
	}
	packet := d.Append(nil)
	header, total, err := Frame(packet)
	if err != nil || total != len(packet) || total != d.Size() {
		t.Fatalf("a packet of %d bytes has Size %d and is framed as %d, %v", len(packet), d.Size(), total, err)
	}
	var p Publish
	if err := p.Decode(V5, packet[0], packet[header:]); err != nil {
		t.Fatal(err)
	}
	if !bytes.Equal(p.Forward, kept) || p.Alias != 3 || p.Expiry != 60 || !slices.Equal(p.Prohibit, []string{"m"}) ||
		string(p.Topic) != "t" || len(p.Payload) != 300 || p.ID != 7 || p.QoS != 2 || !p.Retain {
		t.Errorf("decoded as %+v", p)
	}
}

func TestReasonGivesWayToTheClientsPacketSize(t *testing.T) {
	ack := Ack{Type: TypePuback, ID: 1, Code: NotAuthorized}
	if got := (Dialect{Version: V5, MaxPacketSize: 100}).AppendAck(nil, ack, "why"); !bytes.HasSuffix(got,
		[]byte("why")) {
		t.Errorf("no reason in % x", got)
	}
	for _, d := range []Dialect{{Version: V5, MaxPacketSize: 8}, {Version: V5, MaxPacketSize: 100,
		NoProblemInfo: true}} {
		if got, want := d.AppendAck(nil, ack, "why"), []byte{0x40, 4, 0, 1, 0x87, 0}; !bytes.Equal(got, want) {
			t.Errorf("%+v gives % x, want % x", d, got, want)
		}
	}
}

// FuzzPacket holds that no bytes panic a decoder, and that what is forwarded decodes to itself.
func FuzzPacket(f *testing.F) {
	f.Add((&Delivery{Version: V5, Topic: "t", Forward: userProperty("a", "b"), Added: AppendExpiry(nil, 1), QoS: 1,
		ID: 1}).Append(nil))
	f.Add([]byte{0x82, 9, 0, 1, 2, 0x0B, 1, 0, 1, 'a', 0})
	f.Add([]byte{0x50, 4, 0, 1, 0x80, 0})
	f.Fuzz(func(t *testing.T, packet []byte) {
		header, total, err := Frame(packet)
		if err != nil || total == 0 || total > len(packet) {
			return
		}
		body := packet[header:total]
		_ = Vet(V5, packet[0], body)
		_, _ = DecodeAck(V5, packet[0], body)
		var p, again Publish
		if p.Decode(V5, packet[0], body) != nil {
			return
		}
		out := (&Delivery{Version: V5, Topic: string(p.Topic), Payload: p.Payload, Forward: p.Forward}).Append(nil)
		header, _, _ = Frame(out)
		if err := again.Decode(V5, out[0], out[header:]); err != nil || !bytes.Equal(again.Forward, p.Forward) ||
			!bytes.Equal(again.Payload, p.Payload) {
			t.Fatalf("% x is forwarded as % x: %v", packet, out, err)
		}
	})
}

func TestKeepJoinsTheForwardedPropertiesToThePayload(t *testing.T) {
	forward := slices.Concat([]byte("\x09\x00\x03abc"), userProperty("a", "b")) // begins with correlation data
	for size, kept := range map[int]bool{1000: true, 10: false} {
		payload := bytes.Repeat([]byte{'x'}, size)
		packet := (&Delivery{
			Version: V5, Topic: "t", Payload: payload, Forward: forward, Added: AppendExpiry(nil, 1),
		}).Append(nil)
		header, _, _ := Frame(packet)
		var p Publish
		if err := p.Decode(V5, packet[0], packet[header:]); err != nil {
			t.Fatal(err)
		}
		p.Keep(packet)
		if bytes.Equal(p.Kept, slices.Concat(forward, payload)) != kept || (p.Kept != nil) != kept {
			t.Errorf("with %d bytes, %q is kept", size, p.Kept)
		}
		if string(p.Topic) != "t" || string(p.Correlation) != "abc" || !bytes.Equal(p.Payload, payload) {
			t.Errorf("with %d bytes, the PUBLISH has changed: %+v", size, p)
		}
		if p.Decode(V5, 0x30, []byte("\x00\x01t\x00")) != nil || p.Kept != nil {
			t.Error("the next PUBLISH inherits what was kept")
		}
	}
}
