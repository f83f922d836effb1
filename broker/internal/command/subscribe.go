package command

import (
	"strings"

	"github.com/telos-mqtt/telos/policies"
)

// Channel says where a subscription's messages come from.
type Channel int

// The channels. All but Topics carry what the broker has to say to one client.
const (
	Topics Channel = iota
	Replies
	Erasures
)

// Subscription is a parsed topic filter of a SUBSCRIBE.
type Subscription struct {
	Channel Channel
	Group   string // "" unless shared
	Filter  policies.Filter
	Purpose policies.Purpose // "" if none is claimed
}

// ErasuresTopic returns the topic on which a client is told what to erase.
func (s *Syntax) ErasuresTopic() string { return s.PBAC + "/ERASURES" }

// ChannelOf returns the channel that a subscription to filter is on.
func (s *Syntax) ChannelOf(filter policies.Filter) Channel {
	switch string(filter) {
	case s.Reply:
		return Replies
	case s.ErasuresTopic():
		return Erasures
	}
	return Topics
}

// Subscribe parses one filter, given the values of the packet's "purpose" property.
func (p *Parser) Subscribe(text string, properties []string) (Subscription, error) {
	sub, list, braced, err := p.subscription(text)
	if err != nil || sub.Channel != Topics {
		return sub, err
	}
	if braced {
		sub.Purpose, err = p.accessPurpose(list)
		if err != nil {
			return sub, err
		}
	}
	for _, value := range properties {
		purpose, err := policies.ParseAccessPurpose(value)
		if err != nil {
			return sub, err
		}
		if sub.Purpose != "" && sub.Purpose != purpose {
			return sub, invalid("a subscription has exactly one purpose, and this one names %q and %q",
				sub.Purpose, purpose)
		}
		sub.Purpose = purpose
	}
	return sub, nil
}

// Condense returns at most two values that Subscribe reads as it would read
// all of properties, so that a packet costs its filters plus its properties and not their product.
func Condense(properties []string) (few []string) {
	for _, value := range properties {
		purpose, err := policies.ParseAccessPurpose(value)
		if err != nil || len(few) > 0 && few[0] != string(purpose) {
			return append(few, value)
		}
		few = append(few[:0], string(purpose))
	}
	return few
}

// Unsubscribe parses one filter in either spelling. The purpose does not matter, and may be left out.
func (p *Parser) Unsubscribe(text string) (Subscription, error) {
	sub, _, _, err := p.subscription(text)
	if err != nil {
		if bare, _, _, again := p.subscription(text + p.Open + p.Close); again == nil {
			return bare, nil
		}
	}
	return sub, err
}

func (p *Parser) subscription(text string) (sub Subscription, list string, braced bool, err error) {
	sub.Group, text, err = cutGroup(text)
	if err != nil {
		return sub, "", false, err
	}
	rest, braced := p.after(text, p.AP)
	if braced && sub.Group == "" {
		sub.Group, rest, err = cutGroup(rest)
	}
	switch {
	case err != nil:
	case braced:
		sub.Filter, list, err = p.cutBraces(rest, "purpose")
	default:
		sub.Filter, err = policies.ParseFilter(text)
	}
	sub.Channel = p.ChannelOf(sub.Filter)
	_, nested := p.after(string(sub.Filter), p.AP)
	switch {
	case err != nil:
	case nested || strings.HasPrefix(string(sub.Filter), "$share/"):
		err = invalid("%s and $share may each stand once in a filter", p.AP)
	case sub.Channel != Topics && (braced || sub.Group != ""):
		err = invalid("%s is each client's own; subscribe to it as it is", sub.Filter)
	}
	return sub, list, braced, err
}

func cutGroup(text string) (group, rest string, err error) {
	rest, shared := strings.CutPrefix(text, "$share/")
	if !shared && text != "$share" {
		return "", text, nil
	}
	group, rest, _ = strings.Cut(rest, "/")
	if group == "" || rest == "" || strings.ContainsAny(group, "#+") {
		return "", "", invalid("a shared subscription is $share/<group>/<filter>, with a group name that has " +
			"no wildcard")
	}
	return group, rest, nil
}
