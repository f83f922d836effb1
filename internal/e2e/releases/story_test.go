package releases

import (
	"crypto/sha512"
	"encoding/base64"
	"net/http"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	"github.com/telos-mqtt/telos/internal/mqtttest"
)

// Whatever expires in a recording has expired already, or does so in a century or more.
const (
	farFuture = "2999-01-01T00:00:00Z"
	century   = 100 * 365 * 24 * 60 * 60
)

const password = "a recorded password"

const storyPolicy = `
purposes["operational"] := {"description": "Fahrten für Kunden", "legal_basis": "contract"}
purposes["operational/billing"] := {"also_under": ["finance"]}
purposes["finance"] := {"legal_basis": "legal_obligation"}
purposes["marketing"] := {"legal_basis": "consent"}
purposes["marketing/analytics"] := {}
purposes["marketing/individualized"] := {}
purposes["research"] := {}
roles["car"] := {"publish": ["cars/#", "marker/#"], "subscribe": ["marker/#"], "reserve": ["cars/#"]}
roles["admin"] := {"admin": true}
roles["service"] := {
	"publish": ["marker/#"], "subscribe": ["#"], "purposes": ["operational", "marketing", "research"],
}
refuse contains "health data is never for marketing" if {
	startswith(input.reservation.filter, "health/")
	"marketing" in input.reservation.covers
}
`

// The clients of the story. The principal "legacy" came from a Mosquitto password file.
var (
	car     = visit{Client: "car-7", User: "car", Password: password}
	billing = visit{Client: "billing", User: "service", Password: password}
	ads     = visit{Client: "ads", User: "service", Password: password}
	lab     = visit{Client: "lab", User: "service", Password: password}
	heir    = visit{Client: "heir", User: "service", Password: password}
	worker  = visit{Client: "worker", User: "service", Password: password}
	legacy  = visit{Client: "old-dashboard", User: "legacy", Password: password, Version: mqtttest.V311}
)

// story makes a release store some of everything that it can store.
type story struct {
	*harness.Server
	t      *testing.T
	tokens map[string]string // the secrets, by name
	car    *mqtttest.Client
}

// tell leaves the server running, with the car connected.
func tell(t *testing.T, flags ...string) *story {
	s := &story{Server: harness.New(t), t: t, tokens: map[string]string{}}
	s.pruneAndCrash(flags)
	s.setPolicy()
	s.addAccounts()
	s.Restart() // so that SQLite has rows in its file as well as in its write-ahead log
	s.giveConsent()
	s.deliverAndErase()
	s.leaveMessages()
	return s
}

// pruneAndCrash gives the decision log a pruned start and a gap.
func (s *story) pruneAndCrash(flags []string) {
	s.Flags = append([]string{"--audit-retention", "3s"}, flags...)
	s.Start()
	s.Client().TryPublish(mqtttest.Packet{Topic: "!RESERVE/no/purposes", QoS: 1})
	harness.Eventually(s.t, "a row is pruned", func() bool { return len(s.List("/v1/decisions?kind=prune")) > 0 })
	s.Flags = append([]string{"--audit-retention", "0"}, flags...)
	s.Crash()
}

func (s *story) setPolicy() {
	s.PutPolicy(storyPolicy)
	s.PutPolicy(storyPolicy + `purposes["mistake"] := {}`)
	s.Must(http.MethodPost, "/v1/policy/rollback", harness.Object{})
	s.Must(http.MethodPut, "/v1/settings", harness.Object{"mode": "subscribe", "declared_only": true})
}

func (s *story) addAccounts() {
	s.PutPrincipal("car", password, "car")
	s.PutPrincipal("service", password, "service")
	s.PutPrincipal("admin", password, "admin")
	s.PutPrincipal("by-certificate", "", "car", "service")
	s.PutPrincipal("removed", password, "service")
	s.Must(http.MethodDelete, "/v1/principals/removed", nil)
	const salt = "twelve bytes"
	digest, encode := sha512.Sum512([]byte(password+salt)), base64.StdEncoding.EncodeToString
	s.Must(http.MethodPost, "/v1/principals/import?roles=service", "legacy:$6$"+encode([]byte(salt))+"$"+
		encode(digest[:]))

	for _, token := range []harness.Object{
		{"name": "consent-app", "scope": "reservations", "filters": []string{"cars/#"}, "expires_at": farFuture},
		{"name": "officer", "scope": "auditor"},
		{"name": "revoked", "scope": "admin"},
	} {
		var made struct{ Token string }
		s.Must(http.MethodPost, "/v1/tokens", token).Decode(&made)
		s.tokens[token["name"].(string)] = made.Token
	}
	s.Must(http.MethodDelete, "/v1/tokens/revoked", nil)
}

func (s *story) giveConsent() {
	s.Must(http.MethodPut, "/v1/reservations", harness.Object{
		"filter": "lapsed/#", "allow": []string{"research"}, "expires_at": time.Now().Add(time.Second),
	})
	s.Must(http.MethodPut, "/v1/reservations", harness.Object{
		"filter": "cars/7/#", "allow": []string{"finance", "operational", "marketing", "research"},
		"prohibit": []string{"marketing/individualized"}, "expires_at": farFuture, "note": "Einwilligung \"€\"\nNr. 12",
	})
	s.Must(http.MethodPost, "/v1/reservations/import", "filter,allow\nhäuser/+/strom,finance\nremoved/#,research\n")
	s.Unreserve("removed/#")
	s.Withdraw("häuser/1/strom", "finance")
	s.Withdraw("lifted/#", "research")
	s.Lift("lifted/#")
	s.Must(http.MethodPut, "/v1/presubscriptions", harness.Object{
		"client": legacy.Client, "principal": legacy.User, "filter": "cars/7/trips", "purpose": "operational/billing",
	})
	s.car = s.Join(car.options())
	s.car.Command("!RESERVE/cars/8/HASH{operational,marketing}")
	s.car.Command("!RESERVE/cars/9/HASH{operational}")
	harness.Eventually(s.t, "the reservation lapses", func() bool { return !s.Explain("lapsed/x", "research").Allowed })
}

// deliverAndErase puts every kind of row into the decision log.
func (s *story) deliverAndErase() {
	biller, advertiser := s.Join(billing.options()), s.Join(ads.options())
	biller.Subscribe("!AP/cars/7/HASH{operational/billing}", 2, mqtttest.Int(mqtttest.SubscriptionID, 7))
	biller.Subscribe("!AP/cars/7/straße{research}", 1)
	biller.Subscribe("!AP/cars/8/HASH{operational}", 1)
	biller.TrySubscribe(mqtttest.Filter{Filter: "!AP/cars/7/x{marketing/individualized}"})
	advertiser.Subscribe("!AP/cars/7/HASH{marketing/analytics}", 1)
	advertiser.Subscribe("!AP/cars/8/HASH{marketing/analytics}", 1)
	for range 3 {
		s.car.Publish("cars/7/straße", "live", 1)
	}
	s.car.Publish("!AIP/cars/7/speed{operational}", "narrowed", 1)
	s.car.Retain("cars/8/location", "erased")
	s.car.TryPublish(mqtttest.Packet{Topic: "forbidden", QoS: 1})
	s.car.TryPublish(mqtttest.Packet{Topic: "!RESERVE/cars/7/HASH", QoS: 1})
	biller.ExpectOnly("live", "live", "live", "narrowed", "erased")
	advertiser.ExpectOnly("live", "live", "live", "erased")

	s.Must(http.MethodPost, "/v1/erasures", harness.Object{"filter": "cars/8/#", "note": "case 114"})
	advertiser.Command("!PBAC/ERASED/1")
	biller.Disconnect()
	advertiser.Disconnect()
}

// leaveMessages leaves sessions with queued and unacknowledged messages, retained messages and a will.
func (s *story) leaveMessages() {
	for _, session := range []struct {
		visit
		filter string
	}{
		{legacy, "cars/7/trips"}, {heir, "!AP/cars/9/state{operational}"},
		{worker, "$share/g/!AP/cars/7/trips{research}"},
	} {
		c := s.Join(session.options())
		c.Subscribe(session.filter, 1)
		c.Disconnect()
	}
	slow := lab.options()
	slow.ManualAck = true
	researcher := s.Join(slow)
	researcher.Subscribe("!AP/cars/7/trips{research}", 2)

	s.car.Publish("cars/7/trips", "queued \x00\xff", 2, mqtttest.User("unit", "km"),
		mqtttest.Text(mqtttest.ContentType, "application/octet-stream"), mqtttest.Int(mqtttest.MessageExpiry, century),
		mqtttest.Text(mqtttest.ResponseTopic, "cars/7/answers"), mqtttest.Text(mqtttest.CorrelationData, "42"))
	s.car.Retain("cars/7/location", "retained", mqtttest.User("unit", "degrees"))
	s.car.Retain("!AIP/cars/7/fuel{operational}", "retained for operations")
	s.car.Retain("cars/9/location", "retained before research was allowed")
	s.car.Command("!RESERVE/cars/9/HASH{operational,research}")
	s.car.Command("!PBAC/WITHDRAW/cars/7/HASH{marketing}")
	researcher.Subscribe("!AP/cars/9/location{research}", 1)
	researcher.Await(mqtttest.Publish)
	researcher.Disconnect()
	s.car.Disconnect()

	mortal := car.options()
	mortal.Will = &mqtttest.Packet{Topic: "cars/9/state", Payload: "the will", QoS: 1}
	s.car = s.Join(mortal)
	s.car.Retain("cars/9/last", "once this is on disk, so is the will")
}

// returns is what the story's clients do on the next start, and a stranger or two.
func returns() []visit {
	doing := func(v visit, steps ...step) visit {
		v.Steps = steps
		return v
	}
	return []visit{
		doing(billing, step{}, step{Subscribe: "!PBAC/ERASURES", Awaits: 1}, step{Publish: "!PBAC/ERASED/1"}),
		doing(ads, step{}, step{Subscribe: "!AP/cars/7/location{marketing/analytics}"}),
		doing(legacy, step{}),
		doing(worker, step{}),
		doing(heir, step{Awaits: 1}),
		doing(lab, step{},
			step{Subscribe: "!AP/cars/7/location{research}"},
			step{Subscribe: "!AP/cars/7/fuel{research}"}, step{Subscribe: "!AP/cars/7/fuel{operational}"},
			step{Subscribe: "!AP/cars/9/location{research}"}, step{Subscribe: "!AP/cars/9/location{operational}"},
			step{Subscribe: "!AP/cars/8/location{operational}"}, step{Subscribe: "!AP/lapsed/x{research}"}),
		doing(car, step{Publish: "cars/7/trips", Payload: "after the upgrade"}, step{Publish: "forbidden"}),
		doing(billing, step{}),
		doing(ads, step{}),
		doing(legacy, step{}),
		{Client: "admin", User: "admin", Password: password, Steps: []step{
			{Publish: "!PBAC/SET/prohibit_ancestors", Payload: "true"}, {
				Publish: "!PBAC/SET/declared_only", Payload: "false",
			},
			{Publish: "!PBAC/SET/mode", Payload: "hybrid"}, {Publish: "!PBAC/SET/strict", Payload: "false"},
		}},
		{Client: "stranger", User: "service", Password: "a wrong password"},
		{Client: "former", User: "removed", Password: password},
	}
}
