package pages

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
	"github.com/telos-mqtt/telos/policies"
)

// answer says whether a client, or a purpose, gets a topic.
type answer struct {
	Allowed  bool
	Sentence string
	Notes    []string
	Grounds  []explainedPurpose
	Logged   []restapi.Decision
}

// explainedPurpose is the API's explanation for one purpose, and the subscription that has it, if any.
type explainedPurpose struct {
	policies.Explanation
	Purpose      policies.Purpose
	Subscription *restapi.SubscriptionView
}

func explainPage(v *visit) error {
	declared, err := v.declaredPurposes()
	if err := cmp.Or(v.requireScope(v.User.MayAudit()), err); err != nil {
		return err
	}
	var a *answer
	if v.Form.Get("topic") != "" {
		a, err = v.answer()
		if statusOf(err) == http.StatusNotFound {
			err = refuse(http.StatusBadRequest, "", "%s", err)
		}
	}
	if err := v.keepRefusal(err); err != nil {
		return err
	}
	return v.render("explain", object{"Answer": a, "Purposes": declared})
}

func (v *visit) answer() (*answer, error) {
	client, topic := v.Form.Get("client"), v.Form.Get("topic")
	var sessions restapi.Page[restapi.ClientView]
	var logged restapi.Page[restapi.Decision]
	if client != "" {
		if err := v.get(&sessions, "/v1/clients", "client", client); err != nil {
			return nil, err
		}
	}
	a := &answer{}
	var err error
	// Past subscriptions are not kept, so a question about the past is about the purpose that it names.
	if client == "" || v.Form.Get("purpose") != "" || v.Form.Get("at") != "" || v.Form.Get("revision") != "" {
		err = a.forPurpose(v, len(sessions.Items) > 0)
	} else {
		err = a.forSubscriptions(v, sessions.Items)
	}
	if err == nil && client != "" && fitsInQuery(topic) {
		err = v.get(&logged, "/v1/decisions", "client", client, "topic", topic, "limit", "5")
	}
	a.Logged = logged.Items
	if err != nil {
		return nil, err
	}
	return a, nil
}

func (v *visit) explain(purpose policies.Purpose, withRoles bool) (g explainedPurpose, err error) {
	body := object{"topic": v.Form.Get("topic"), "purpose": purpose}
	if principal := v.Form.Get("principal"); withRoles || principal != "" {
		body["client"], body["principal"] = v.Form.Get("client"), principal
	}
	at, err := v.timeField("at")
	if err != nil {
		return g, err
	} else if at != nil {
		body["at"] = at
	}
	if text := v.Form.Get("revision"); text != "" {
		var revision uint64
		if _, err := fmt.Sscan(text, &revision); err != nil {
			return g, refuse(http.StatusBadRequest, "revision", "a revision is a whole number")
		}
		body["revision"] = revision
	}
	g.Purpose = purpose
	return g, v.call(restclient.Request{Method: http.MethodPost, Path: "/v1/explain", Body: body}, &g.Explanation)
}

// forPurpose answers for a subscription with the purpose that was asked about.
func (a *answer) forPurpose(v *visit, hasSession bool) error {
	g, err := v.explain(policies.Purpose(v.Form.Get("purpose")), hasSession)
	who, verb := "A subscription with no purpose", "would not get"
	if g.Purpose != "" {
		who = fmt.Sprintf("A subscription for %q", g.Purpose)
	}
	if g.Allowed {
		verb = "would get"
	}
	a.Allowed, a.Grounds = g.Allowed, []explainedPurpose{g}
	a.Sentence = fmt.Sprintf("%s %s this topic, because %s.", who, verb, g.Detail)
	if client := v.Form.Get("client"); client != "" && !hasSession && v.Form.Get("principal") == "" {
		a.Notes = append(a.Notes, fmt.Sprintf("%q has no session, so its roles were not looked at. Name its "+
			"principal to include them.", client))
	}
	return err
}

// forSubscriptions answers for the subscriptions that the client has. It gets the topic if any of them does.
func (a *answer) forSubscriptions(v *visit, sessions []restapi.ClientView) error {
	client, topic := v.Form.Get("client"), v.Form.Get("topic")
	for _, s := range sessions {
		for _, sub := range s.Subscriptions {
			if !sub.Filter.Matches(topic) {
				continue
			}
			g, err := v.explain(sub.Purpose, true)
			if err != nil {
				return err
			}
			g.Subscription = &sub
			if g.Allowed && sub.Paused {
				g.Verdict = policies.Verdict{Reason: policies.ReasonPaused}
				g.Detail = fmt.Sprintf("its subscription to %q is paused: in subscribe mode, one denied topic pauses "+
					"the whole filter", sub.Filter)
			}
			a.Grounds = append(a.Grounds, g)
		}
	}
	if len(a.Grounds) == 0 {
		return a.forNoSubscription(v, len(sessions) > 0)
	}
	decisive := a.Grounds[max(slices.IndexFunc(a.Grounds, func(g explainedPurpose) bool { return g.Allowed }), 0)]
	a.Allowed = decisive.Allowed
	if !a.Allowed {
		a.Sentence = fmt.Sprintf("%q does not get this topic, because %s.", client, decisive.Detail)
		return nil
	}
	a.Sentence = fmt.Sprintf("%q gets this topic, because %s.", client, decisive.Detail)
	a.Notes = otherCauses(sessions[0], decisive.Subscription)
	return nil
}

// forNoSubscription answers for a client with no subscription to the topic. One that
// was refused leaves nothing behind but its row in the decision log.
func (a *answer) forNoSubscription(v *visit, hasSession bool) error {
	client, topic := v.Form.Get("client"), v.Form.Get("topic")
	if err := policies.CheckTopic(topic); err != nil {
		return refuse(http.StatusBadRequest, "topic", "%s", err)
	}
	var asked restapi.Page[restapi.Decision]
	if err := v.get(&asked, "/v1/decisions", "client", client, "kind", "subscription", "limit", "200"); err != nil {
		return err
	}
	latest := slices.IndexFunc(asked.Items, func(d restapi.Decision) bool {
		filter, err := policies.ParseFilter(d.Topic)
		return err == nil && filter.Matches(topic)
	})
	if latest < 0 || asked.Items[latest].Allowed {
		why := "none of its subscriptions matches it"
		if !hasSession {
			why = "no client with that id has a session"
		}
		a.Sentence = fmt.Sprintf("%q does not get this topic, because %s.", client, why)
		a.Notes = []string{"Enter a purpose to see what a subscription would get."}
		return nil
	}
	refused := asked.Items[latest]
	g, err := v.explain(refused.Purpose, hasSession)
	a.Grounds = []explainedPurpose{g}
	a.Sentence = fmt.Sprintf("%q does not get this topic, because its subscription to %q was refused: %s.", client,
		refused.Topic, refused.Detail)
	a.Notes = []string{fmt.Sprintf("That was at revision %d. As things stand now, %s.", refused.Revision, g.Detail)}
	return err
}

// otherCauses lists why a message may be missed on a topic that is allowed.
func otherCauses(s restapi.ClientView, sub *restapi.SubscriptionView) (notes []string) {
	if !s.Connected {
		notes = append(notes, "The client is offline. Messages at QoS 1 and 2 wait for it; those at QoS 0 do not.")
	}
	if sub.Group != "" {
		notes = append(notes,
			fmt.Sprintf("The subscription is shared: each message goes to one member of the group %q.", sub.Group))
	}
	if s.Dropped > 0 {
		notes = append(notes, fmt.Sprintf("The broker has dropped %s for this client; its log says why.",
			count(s.Dropped, "message")))
	}
	return append(notes, "One message can still be denied if its publisher narrowed its purposes, or if it was "+
		"stored under stricter consent.")
}
