package command

import (
	"strings"

	"github.com/telos-mqtt/telos/policies"
)

// Kind says what a command asks for.
type Kind int

// The kinds of command, with the fields of Command that each sets.
const (
	Change   Kind = iota // Change; a setting's value is the payload
	Narrowed             // Topic, Terms: publish one message
	Combined             // Filter
	Affected             // Filter
	Erased               // Erasure: the client confirms that it has erased
)

// Command is a parsed PUBLISH topic that begins with a keyword.
type Command struct {
	Kind    Kind
	Change  policies.Change
	Topic   string
	Terms   policies.Terms
	Filter  policies.Filter
	Erasure string
}

// Publish parses a topic for which IsCommand holds.
func (p *Parser) Publish(topic string) (Command, error) {
	if rest, ok := p.after(topic, p.Reserve); ok {
		return p.reserve(rest)
	}
	if rest, ok := p.after(topic, p.AIP); ok {
		return p.narrowed(rest)
	}
	if rest, ok := p.after(topic, p.PBAC); ok {
		return p.pbac(rest)
	}
	return Command{}, invalid("%s and %s are for subscribing; to publish with purposes use %s", p.AP, p.Reply, p.AIP)
}

func (p *Parser) reserve(text string) (Command, error) {
	filter, list, err := p.cutBraces(text, "allowed"+p.Prohibit+"prohibited")
	if err != nil {
		return Command{}, err
	}
	if list == "" || p.Compat && list == p.Prohibit {
		return Command{Change: policies.Change{Kind: policies.Unreserve, Filter: filter}}, nil
	}
	terms, err := p.terms(list)
	return Command{Change: policies.Change{
		Kind: policies.Reserve, Filter: filter, Allow: terms.Allow, Prohibit: terms.Prohibit,
	}}, err
}

func (p *Parser) narrowed(text string) (Command, error) {
	filter, list, err := p.cutBraces(text, "allowed"+p.Prohibit+"prohibited")
	switch topic := string(filter); {
	case err != nil:
		return Command{}, err
	case list == "":
		return Command{}, invalid("%s needs the purposes that the message is for", p.AIP)
	case p.IsCommand(topic):
		return Command{}, invalid("%s cannot carry another command", p.AIP)
	default:
		if err := policies.CheckTopic(topic); err != nil {
			return Command{}, err
		}
		terms, err := p.terms(list)
		return Command{Kind: Narrowed, Topic: topic, Terms: terms}, err
	}
}

func (p *Parser) pbac(text string) (Command, error) {
	verb, rest, hasRest := strings.Cut(text, "/")
	switch verb {
	case "WITHDRAW":
		return p.withdraw(rest)
	case "PRESUB":
		return p.presubscribe(rest)
	case "SET":
		return Command{Change: policies.Change{Kind: policies.SetSetting, Key: rest}}, nil
	case "CRES", "ARES":
		filter, err := p.filter(rest)
		if verb == "CRES" {
			return Command{Kind: Combined, Filter: filter}, err
		}
		return Command{Kind: Affected, Filter: filter}, err
	case "ERASED":
		return Command{Kind: Erased, Erasure: rest}, nil
	}
	kinds := map[string]policies.ChangeKind{
		"CLEAR": policies.Clear, "RESET": policies.Clear, "PERSIST": policies.Mark, "RELOAD": policies.Reload,
	}
	if kind, ok := kinds[verb]; ok && !hasRest {
		if !p.Compat {
			return Command{}, policies.Refuse(policies.Forbidden, "%s/%s works only with --hivepbac-compat",
				p.PBAC, verb)
		}
		return Command{Change: policies.Change{Kind: kind}}, nil
	}
	return Command{}, invalid("unknown command; after %s/ comes WITHDRAW, PRESUB, SET, CRES, ARES or ERASED", p.PBAC)
}

func (p *Parser) withdraw(text string) (Command, error) {
	filter, list, err := p.cutBraces(text, "purpose")
	if err != nil {
		return Command{}, err
	}
	if list == "" || strings.Contains(list, p.Prohibit) {
		return Command{}, invalid("a withdrawal takes one list of purposes; it is lifted over REST")
	}
	purposes, err := p.purposes(list)
	return Command{Change: policies.Change{Kind: policies.Withdraw, Filter: filter, Purposes: purposes}}, err
}

func (p *Parser) presubscribe(text string) (Command, error) {
	client, rest, ok := strings.Cut(text, "/")
	if !ok || client == "" || strings.Contains(client, p.Open) && !strings.Contains(rest, p.Open) {
		return Command{}, invalid("write %s/PRESUB/<client id>/<filter>%spurpose%s", p.PBAC, p.Open, p.Close)
	}
	filter, list, err := p.cutBraces(rest, "purpose")
	change := policies.Change{Kind: policies.Unpresubscribe, Client: client, Filter: filter}
	if err == nil && list != "" {
		change.Kind = policies.Presubscribe
		change.Purpose, err = p.accessPurpose(list)
	}
	return Command{Change: change}, err
}

// PropertyTerms parses the values of a message's allow-purposes and
// prohibit-purposes. Without the first, the message is narrowed only by the second.
func (p *Parser) PropertyTerms(allow, prohibit []string) (terms policies.Terms, err error) {
	if len(allow) == 0 {
		allow = []string{string(policies.AnyPurpose)}
	}
	// Lists in properties always take commas: they are not part of a topic.
	commas := Syntax{List: ","}
	terms.Allow, err = commas.purposes(strings.Join(allow, ","))
	if err == nil {
		terms.Prohibit, err = commas.purposes(strings.Join(prohibit, ","))
	}
	return terms, err
}
