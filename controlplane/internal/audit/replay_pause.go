package audit

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/policies"
	"github.com/telos-mqtt/telos/policies/regopolicy"
)

const (
	// unspelt is a level that no filter holds, since it is not UTF-8.
	unspelt    = "\xff"
	mostPauses = 200_000
)

// pauses finds a denied topic in a subscription's filter, which is what pauses it in subscribe mode. It offers the Rego
// the examples that delivery.rego would try, one at a time, so that a fleet's devices share their answers.
type pauses struct {
	*history
	judge *regopolicy.Judge
	known map[subscribed]*pauseSearch
	asked regopolicy.Delivery
}

type subscribed struct {
	filter  policies.Filter
	purpose policies.Purpose
}

// pauseSearch is the outcome of the last search.
type pauseSearch struct {
	denied string // a denied topic; the rest is for when there is none
	step   int
	until  time.Time // the first expiry in the filter, or zero
}

// deniedTopic returns a topic of s that is denied at a revision and time, or "".
func (p *pauses) deniedTopic(ctx context.Context, s subscribed, revision uint64, at time.Time) (string, error) {
	last, next := p.known[s], &pauseSearch{step: p.ends[revision]}
	scopes := []policies.Filter{s.filter}
	switch {
	case last == nil:
	case last.denied != "":
		denied, err := p.denies(ctx, last.denied, s.purpose, revision, at)
		if denied || err != nil {
			return last.denied, err
		}
	case last.until.IsZero() || at.Before(last.until):
		// Time only takes allowances away, so a denial can have come only from a change.
		scopes, next.until = p.changedParts(s.filter, last.step, next.step), last.until
	}
	for i := 0; i < len(scopes) && next.denied == ""; i++ {
		if err := p.search(ctx, next, subscribed{scopes[i], s.purpose}, revision, at); err != nil {
			return "", err
		}
	}
	if len(p.known) >= mostPauses {
		clear(p.known)
	}
	p.known[s] = next
	return next.denied, nil
}

// changedParts returns the parts of filter that may differ between two steps.
func (p *pauses) changedParts(filter policies.Filter, from, to int) (parts []policies.Filter) {
	for _, f := range p.touched[min(from, to)+1 : max(from, to)+1] {
		if f == everyFilter {
			return []policies.Filter{filter}
		}
		if f == nil {
			continue
		}
		if part, shared := filter.Intersect(f.filter); shared {
			parts = append(parts, part)
		}
	}
	slices.Sort(parts)
	return slices.Compact(parts)
}

func (p *pauses) search(ctx context.Context, found *pauseSearch, s subscribed, revision uint64, at time.Time) error {
	parts, deepest := []policies.Filter{s.filter}, strings.Count(string(s.filter), "/")
	p.overlapping(s.filter, func(f *filterHistory) {
		v := p.version(f, found.step)
		if v.terms == nil && len(v.withdrawn) == 0 {
			return
		}
		part, shared := s.filter.Intersect(f.filter)
		if !shared {
			return
		}
		parts, deepest = append(parts, part), max(deepest, strings.Count(string(f.filter), "/"))
		if v.terms != nil && v.expires.After(at) && (found.until.IsZero() || v.expires.Before(found.until)) {
			found.until = v.expires
		}
	})
	for _, part := range parts {
		for _, topic := range examplesOf(part, deepest+2) {
			denied, err := p.denies(ctx, topic, s.purpose, revision, at)
			if denied || err != nil {
				found.denied = topic
				return err
			}
		}
	}
	return ctx.Err()
}

// examplesOf returns the least specific topic of filter at each length up to so many levels.
func examplesOf(filter policies.Filter, most int) (topics []string) {
	levels := strings.Split(strings.ReplaceAll(string(filter), "+", unspelt), "/")
	if levels[len(levels)-1] != "#" {
		return []string{strings.Join(levels, "/")}
	}
	for levels = levels[:len(levels)-1]; len(levels) <= most; levels = append(levels, unspelt) {
		if topic := strings.Join(levels, "/"); topic != "" {
			topics = append(topics, topic)
		}
	}
	return topics
}

func (p *pauses) denies(
	ctx context.Context, topic string, purpose policies.Purpose, revision uint64, at time.Time,
) (bool, error) {
	p.asked.Topic, p.asked.Purpose = topic, purpose
	if err := p.load(ctx, &p.asked.Now, revision, at, topic); err != nil {
		return false, err
	}
	ruling, err := p.judge.Decide(ctx, &p.asked)
	return !ruling.Allowed, err
}
