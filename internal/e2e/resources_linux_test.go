package e2e

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

// limit sets one of the server's resource limits, until lift is called.
func (s *stage) limit(resource int, most uint64) (lift func()) {
	s.t.Helper()
	var old unix.Rlimit
	must(s.t, unix.Prlimit(s.PID, resource, nil, &old))
	must(s.t, unix.Prlimit(s.PID, resource, &unix.Rlimit{Cur: most, Max: old.Max}, nil))
	return func() { must(s.t, unix.Prlimit(s.PID, resource, &old, nil)) }
}

// A limit on the size of files stands in for a full disk.
func TestFullDiskRefusesRatherThanAcks(t *testing.T) {
	t.Parallel()
	each(t, []mq.Version{mq.V311, mq.V5}, func(t *testing.T, v mq.Version) {
		s := newStage(t, harness.Start(t), v)
		s.offline("~", "~/stored", 1)
		live, pub := s.subscriber("~/passing"), s.client()
		lift := s.limit(unix.RLIMIT_FSIZE, 1<<20)
		var acked []string
		for i := 0; ; i++ {
			payload := fmt.Sprint(i, strings.Repeat(" ", 32<<10))
			if pub.TryPublish(mq.Packet{Topic: s.at("~/stored"), Payload: payload, QoS: 1}).Failed() {
				break
			}
			acked = append(acked, payload)
			if i > 64 {
				t.Fatal("more was acknowledged than the file can hold")
			}
		}
		s.publish("~/passing", "needs no disk")
		live.ExpectOnly("needs no disk")
		s.AwaitLog("file too large")

		if v == mq.V5 { // it recovers without a restart
			lift()
			harness.Eventually(t, "there is room again", func() bool {
				return !s.client().TryPublish(mq.Packet{Topic: s.at("~/stored"), Payload: "later", QoS: 1}).Failed()
			})
			acked = append(acked, "later")
		}
		s.Crash()
		got := mq.Payloads(s.session("~").Drain())
		for i, payload := range acked {
			equal(t, fmt.Sprintf("acknowledged message %d came", i), slices.Contains(got, payload), true)
		}
	})
}

func TestFullDiskRefusesAChangeAndLeavesItOut(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	lift := s.limit(unix.RLIMIT_FSIZE, 1)
	equal(t, "the command failed", s.client().TryPublish(mq.Packet{Topic: s.at("!RESERVE/~{a}"), QoS: 1}).
		Failed(), true)
	response := s.Call(http.MethodPut, "/v1/reservations", harness.Object{"filter": s.root, "allow": []string{"a"}})
	equal(t, "the status", response.Status, http.StatusServiceUnavailable)
	s.expectReason("~", "a", "unreserved")
	lift()
	harness.Eventually(t, "changes work again", func() bool {
		return !s.client().TryPublish(mq.Packet{Topic: s.at("!RESERVE/~{b}"), QoS: 1}).Failed()
	})
	s.Crash()
	s.expectReason("~", "b", "allowed")
}

// A crash could otherwise bring it again under another packet id.
func TestQoS2MessageGoesOutOnlyOnceItIsStored(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	sub := s.session("~")
	sub.Subscribe(s.root, 2)
	s.limit(unix.RLIMIT_FSIZE, 1)
	equal(t, "the publish failed", s.client().TryPublish(mq.Packet{Topic: s.root, Payload: "x", QoS: 2}).Failed(), true)
	sub.Ping()
	equalList(t, "the messages", mq.Payloads(sub.Unread()))
}

func TestListenerOutlivesRunningOutOfFiles(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	files, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.PID))
	must(t, err)
	lift := s.limit(unix.RLIMIT_NOFILE, uint64(len(files)))
	for range 20 {
		s.open()
	}
	s.AwaitLog("too many open files")
	lift()
	s.client().Ping()
}
