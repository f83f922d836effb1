package session

import (
	"strconv"
	"testing"
	"time"
)

var start = time.Unix(1e9, 0)

func alive(s *Store, session Session, after time.Duration) bool {
	_, ok := s.Use(session.ID, start.Add(after))
	return ok
}

func TestASessionEndsWhenIdleOrOld(t *testing.T) {
	var s Store
	idle, busy := s.Open("a", start), s.Open("a", start)
	if alive(&s, idle, IdleTime) {
		t.Error("an idle session lives on")
	}
	for after := time.Duration(0); after < Lifetime; after += IdleTime / 2 {
		if !alive(&s, busy, after) {
			t.Fatalf("a session in use ended after %s", after)
		}
	}
	if alive(&s, busy, Lifetime) {
		t.Error("a session outlived its lifetime")
	}
}

func TestOneTokenCannotCrowdOutAnother(t *testing.T) {
	var s Store
	other, first := s.Open("other", start), s.Open("a", start)
	for range MostInAll {
		s.Open("a", start.Add(time.Second))
	}
	if len(s.entries) != MostPerToken+1 || !alive(&s, other, time.Minute) || alive(&s, first, time.Minute) {
		t.Errorf("%d sessions are left, or the wrong ones", len(s.entries))
	}
}

func TestSessionsAreBounded(t *testing.T) {
	var s Store
	stalest := s.Open("first", start)
	for i := range MostInAll {
		s.Open(strconv.Itoa(i), start.Add(time.Second))
	}
	if len(s.entries) != MostInAll || alive(&s, stalest, time.Minute) {
		t.Errorf("%d sessions are left, or the stalest is among them", len(s.entries))
	}
	s.Open("late", start.Add(Lifetime))
	if len(s.entries) != 1 {
		t.Errorf("%d sessions are kept, though all but one are over", len(s.entries))
	}
}
