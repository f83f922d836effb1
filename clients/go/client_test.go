package purposeclient_test

import (
	"context"
	"errors"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/eclipse/paho.golang/autopaho"
	"github.com/eclipse/paho.golang/paho"

	purposeclient "github.com/telos-mqtt/telos/clients/go"
	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
)

func TestMain(m *testing.M) { harness.Main(m) }

type terms = purposeclient.Terms

// user is a client whose failures fail the test.
type user struct {
	*purposeclient.Client
	t      *testing.T
	id     string
	inbox  chan *paho.Publish
	errors chan error
}

func try(t *testing.T, s *harness.Server, adjust ...func(*autopaho.ClientConfig)) (u *user, err error) {
	u = &user{t: t, id: mqtttest.Unique("go"), inbox: make(chan *paho.Publish, 100), errors: make(chan error, 100)}
	config := autopaho.ClientConfig{
		ServerUrls:       []*url.URL{{Scheme: "mqtt", Host: s.MQTT}},
		ReconnectBackoff: autopaho.NewConstantBackoff(10 * time.Millisecond),
		ClientConfig: paho.ClientConfig{ClientID: u.id, OnPublishReceived: []func(paho.PublishReceived) (bool, error){
			func(p paho.PublishReceived) (bool, error) { u.inbox <- p.Packet; return true, nil },
		}},
	}
	for _, change := range adjust {
		change(&config)
	}
	ctx, cancel := context.WithTimeout(t.Context(), mqtttest.Patience)
	defer cancel()
	u.Client, err = purposeclient.Connect(ctx, purposeclient.Config{MQTT: config, OnError: func(err error) {
		u.errors <- err
	}})
	return u, err
}

func join(t *testing.T, s *harness.Server, adjust ...func(*autopaho.ClientConfig)) *user {
	t.Helper()
	u, err := try(t, s, adjust...)
	u.check(err)
	t.Cleanup(func() { u.check(u.Disconnect(context.Background())) })
	return u
}

func (u *user) check(err error) {
	u.t.Helper()
	if err != nil {
		u.t.Fatal(err)
	}
}

func (u *user) must(receipt purposeclient.Receipt, err error) purposeclient.Receipt {
	u.t.Helper()
	u.check(err)
	return receipt
}

func (u *user) subscribe(filter, purpose string) error {
	return u.Subscribe(u.t.Context(), paho.SubscribeOptions{Topic: filter, QoS: 1}, purpose)
}

func await[T any](t *testing.T, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(mqtttest.Patience):
		t.Fatal("nothing came")
	}
	return value
}

// expect publishes on topic and checks the purposes of what u gets ahead of a marker.
func (u *user) expect(want, topic string, narrowed ...terms) {
	u.t.Helper()
	ctx, message, marker := u.t.Context(), &paho.Publish{Topic: topic, QoS: 1}, mqtttest.Unique("marker/")
	u.check(u.subscribe(marker, "test"))
	if len(narrowed) > 0 {
		u.check(u.PublishFor(ctx, message, narrowed[0]))
	} else {
		u.check(u.Publish(ctx, message))
	}
	u.check(u.Publish(ctx, &paho.Publish{Topic: marker, QoS: 1}))
	got := ""
	for message := await(u.t, u.inbox); message.Topic != marker; message = await(u.t, u.inbox) {
		got += "[" + purposeclient.Purpose(message) + "]"
	}
	if got != want {
		u.t.Errorf("on %s got %q, want %q", topic, got, want)
	}
}

func TestReserveWithdrawAndUnreserve(t *testing.T) {
	u, ctx, root := join(t, harness.Shared(t)), t.Context(), mqtttest.Unique("t")
	u.check(u.subscribe(root+"/+", "a/b"))
	first := u.must(u.Reserve(ctx, root+"/x/#", terms{Allow: []string{"c", "a"}}))
	u.expect("[a/b]", root+"/x")
	u.expect("[a/b]", root+"/x", terms{Allow: []string{"a"}})
	u.expect("", root+"/x", terms{Allow: []string{"*"}, Prohibit: []string{"a"}})
	u.must(u.Reserve(ctx, root+"/x/#", terms{Allow: []string{"a"}, Prohibit: []string{"a/b"}}))
	u.expect("", root+"/x")
	if last := u.must(u.Unreserve(ctx, root+"/x/#")); last.Revision <= first.Revision || first.Revision == 0 {
		t.Errorf("revisions %d and then %d", first.Revision, last.Revision)
	}
	u.expect("[a/b]", root+"/x")
	if receipt := u.must(u.Withdraw(ctx, root+"/x", "a")); len(receipt.Warnings) == 0 {
		t.Error("a withdrawal on an unreserved filter came without its warning")
	}
	u.expect("", root+"/x")
}

func TestEmptyTermsAllowNothingAndNeverRemove(t *testing.T) {
	for _, s := range []*harness.Server{harness.Shared(t), harness.Shared(t, "--hivepbac-compat")} {
		u, root := join(t, s), mqtttest.Unique("t")
		u.check(u.subscribe(root+"/#", "a"))
		u.must(u.Reserve(t.Context(), root+"/x", terms{Allow: []string{"a"}}))
		u.must(u.Reserve(t.Context(), root+"/x", terms{}))
		u.expect("", root+"/x")
	}
}

func TestPresubscription(t *testing.T) {
	u, ctx, topic := join(t, harness.Shared(t)), t.Context(), mqtttest.Unique("t")
	_, err := u.Connection().Subscribe(ctx, &paho.Subscribe{
		Subscriptions: []paho.SubscribeOptions{{Topic: topic, QoS: 1}},
	})
	u.check(err)
	u.must(u.Reserve(ctx, topic, terms{Allow: []string{"a"}}))
	u.must(u.Presubscribe(ctx, u.id, topic, "a"))
	u.expect("[a]", topic)
	u.must(u.Unpresubscribe(ctx, u.id, topic))
	u.expect("", topic)
}

func wantRefusal(t *testing.T, err error, reason string) {
	t.Helper()
	if r, ok := errors.AsType[*purposeclient.Refusal](err); !ok || r.Code < 0x80 ||
		!strings.Contains(r.Reason, reason) {
		t.Errorf("got %v, want a refusal that mentions %q", err, reason)
	}
}

func TestRefusalsCarryTheReason(t *testing.T) {
	ctx, topic, bad := t.Context(), mqtttest.Unique("t"), terms{Allow: []string{"a//b"}}
	u := join(t, harness.Shared(t), func(c *autopaho.ClientConfig) { c.SessionExpiryInterval = 1 })
	for _, sender := range []*user{u, join(t, harness.Shared(t, "--hivepbac-compat"))} {
		_, err := sender.Reserve(ctx, topic, bad)
		wantRefusal(t, err, "empty level")
	}
	wantRefusal(t, u.PublishFor(ctx, &paho.Publish{Topic: topic, QoS: 1}, bad), "empty level")
	u.must(u.Reserve(ctx, topic, terms{Allow: []string{"a"}}))
	wantRefusal(t, u.subscribe(topic, "unheard-of"), "unheard-of")

	closed := harness.Start(t)
	closed.PutPrincipal("somebody", "a long enough password")
	_, err := try(t, closed)
	wantRefusal(t, err, "")
}

func TestSubscriptionsReturnAfterAReconnection(t *testing.T) {
	u, ctx, root := join(t, harness.Shared(t)), t.Context(), mqtttest.Unique("t")
	u.must(u.Reserve(ctx, root+"/#", terms{Allow: []string{"a"}}))
	u.check(errors.Join(u.subscribe(root+"/kept", "a"), u.subscribe(root+"/left", "a"),
		u.subscribe(root+"/revoked", "a")))
	u.check(u.Unsubscribe(ctx, root+"/left"))
	u.must(u.Withdraw(ctx, root+"/revoked", "a"))

	u.Connection().TerminateConnectionForTest()
	if err := await(t, u.errors); !strings.Contains(err.Error(), "revoked") {
		t.Errorf("got %v, want the refusal of the revoked subscription", err)
	}
	u.expect("[a]", root+"/kept")
	u.expect("", root+"/left")
	u.must(u.Unreserve(ctx, root+"/#"))
}

func TestTextThatWouldChangeARequestIsNotSent(t *testing.T) {
	var unconnected purposeclient.Client
	ctx, only := t.Context(), func(_ purposeclient.Receipt, err error) error { return err }
	for i, err := range []error{
		only(unconnected.Reserve(ctx, "a", terms{Allow: []string{"x|y"}})),
		only(unconnected.Reserve(ctx, "a", terms{Prohibit: []string{" "}})),
		only(unconnected.Reserve(ctx, "a/HASH", terms{})),
		only(unconnected.Unreserve(ctx, "a/b#")),
		only(unconnected.Withdraw(ctx, "a")),
		only(unconnected.Presubscribe(ctx, "c/d", "a", "x")),
		only(unconnected.Presubscribe(ctx, "c", "a", "")),
		unconnected.Subscribe(ctx, paho.SubscribeOptions{Topic: "a"}, "x,y"),
		unconnected.PublishFor(ctx, &paho.Publish{Topic: "a/#"}, terms{}),
	} {
		if err == nil {
			t.Errorf("request %d was accepted", i)
		}
	}
}
