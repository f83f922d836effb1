package session

import (
	"crypto/rand"
	"sync"
	"time"
)

// The limits on sessions. Past a count, the session that was used longest ago ends.
const (
	Lifetime     = 12 * time.Hour
	IdleTime     = time.Hour
	MostInAll    = 1000
	MostPerToken = 20
)

// Session is one browser's login.
type Session struct {
	ID    string // the cookie's value
	Token string
	CSRF  string // what its forms must send back
}

// Notice is the outcome of a change, kept for the page that follows it.
type Notice struct {
	Text     string
	Refused  bool
	Warnings []string
	Secret   string // a new token, to be shown once
}

type entry struct {
	Session
	opened, used time.Time
	notice       *Notice
}

func (e *entry) over(now time.Time) bool {
	return now.Sub(e.opened) >= Lifetime || now.Sub(e.used) >= IdleTime
}

// Store holds the sessions. Its zero value is ready for use.
type Store struct {
	mu      sync.Mutex // guards entries and all they hold
	entries map[string]*entry
}

// Open begins a session for a token that is known to be good.
func (s *Store) Open(token string, now time.Time) Session {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.entries == nil {
		s.entries = map[string]*entry{}
	}
	s.trim(now, MostPerToken, func(e *entry) bool { return e.Token == token })
	s.trim(now, MostInAll, func(*entry) bool { return true })
	e := &entry{Session: Session{ID: rand.Text(), Token: token, CSRF: rand.Text()}, opened: now, used: now}
	s.entries[e.ID] = e
	return e.Session
}

// trim drops the sessions that are over, and makes room for one more among those that count.
func (s *Store) trim(now time.Time, most int, counts func(*entry) bool) {
	var stalest *entry
	for id, e := range s.entries {
		if e.over(now) {
			delete(s.entries, id)
		} else if counts(e) {
			most--
			if stalest == nil || e.used.Before(stalest.used) {
				stalest = e
			}
		}
	}
	if most <= 0 {
		delete(s.entries, stalest.ID)
	}
}

// Use returns a session, and starts its idle time anew.
func (s *Store) Use(id string, now time.Time) (Session, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e, ok := s.entries[id]
	if !ok || e.over(now) {
		delete(s.entries, id)
		return Session{}, false
	}
	e.used = now
	return e.Session, true
}

// End forgets a session and its token.
func (s *Store) End(id string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.entries, id)
}

// SwapNotice leaves a notice, or none, for a session and returns the one that was there.
func (s *Store) SwapNotice(id string, notice *Notice) (old *Notice) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e, ok := s.entries[id]; ok {
		old, e.notice = e.notice, notice
	}
	return old
}
