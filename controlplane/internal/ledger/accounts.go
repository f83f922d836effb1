package ledger

import (
	"sync"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// Account is what a login is checked against.
type Account struct {
	Hash     string // of the password; "" if there is none
	Since    uint64 // as in policies.Principal
	Revision uint64 // of the last change
}

// accounts is apart from State because a fleet has too many to copy for each change.
type accounts struct {
	mu     sync.RWMutex // guards byName
	byName map[string]Account
}

func (a *accounts) apply(r *store.Record) {
	if r.Kind != policies.PutPrincipal && r.Kind != policies.DeletePrincipal {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if r.Kind == policies.DeletePrincipal {
		delete(a.byName, r.Principal)
	} else {
		a.byName[r.Principal] = Account{Hash: r.Secret, Since: r.Since, Revision: r.Revision}
	}
}

// Account returns the account of a principal. It needs no database.
func (l *Ledger) Account(name string) (Account, bool) {
	l.accounts.mu.RLock()
	defer l.accounts.mu.RUnlock()
	account, ok := l.accounts.byName[name]
	return account, ok
}
