package controlplane

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/telos-mqtt/telos/controlplane/internal/audit"
	"github.com/telos-mqtt/telos/controlplane/internal/backup"
	"github.com/telos-mqtt/telos/controlplane/internal/database"
	"github.com/telos-mqtt/telos/controlplane/internal/identity"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/meant"
	"github.com/telos-mqtt/telos/controlplane/internal/rest"
	"github.com/telos-mqtt/telos/controlplane/internal/service"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// Plane is a running control plane. Its methods may be called concurrently.
type Plane struct {
	service    *service.Service
	audit      *audit.Trail
	backups    *backup.Live
	handler    http.Handler
	adminToken string
	superseded <-chan struct{}

	storeFailing atomic.Pointer[func() bool]
	logins       *prometheus.CounterVec

	opened  []io.Closer // in the order of opening
	closing sync.Once
}

// Open takes the data folder and the database for this process alone (a
// cluster shares the database), migrates it, and loads all that was ever acknowledged.
func Open(ctx context.Context, config Config) (*Plane, error) {
	if config.DataDir == "" {
		return nil, errors.New("no data folder was given")
	}
	config.Logger = cmp.Or(config.Logger, slog.Default())
	config.Metrics = cmp.Or(config.Metrics, prometheus.NewRegistry())
	if config.Cluster != nil {
		config.Audit.Node = config.Cluster.Node
	}
	p := &Plane{}
	if err := p.open(ctx, config); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

func (p *Plane) open(ctx context.Context, config Config) error {
	jwt, err := identity.NewJWT(ctx, identity.JWTConfig(config.JWT), config.Logger)
	if err != nil {
		return err
	}
	// Whoever sets up JWT logins has principals, though none may be stored.
	if jwt != nil && config.Snapshot.Anonymous == policies.AnonymousAtFirst {
		config.Snapshot.Anonymous = policies.AnonymousNever
	}
	book, db, err := p.openLedger(ctx, config)
	if err != nil {
		return err
	}
	quick, err := identity.OpenQuickHashes(ctx, identity.QuickConfig{
		KeyFile: config.LoginKey.File, KeyOptional: config.LoginKey.Optional, Forget: config.LoginKey.Forget,
		Shared: config.Cluster != nil,
	}, book, db, config.Logger)
	if err != nil {
		return err
	}
	p.opened = append(p.opened, quick)
	p.adminToken = strings.TrimSpace(config.AdminToken)
	if p.adminToken == "" {
		p.adminToken, err = identity.AdminToken(config.DataDir)
		if err != nil {
			return err
		}
	}
	p.service = &service.Service{
		Ledger: book, Logins: identity.NewLogins(book, quick, jwt, config.Metrics), Limits: config.Limits,
		HivePBACCompat: config.HivePBACCompat, Log: config.Logger,
		Adviser: meant.NewAdviser(p.audit, p.audit.Sightings),
	}
	p.logins = promauto.With(config.Metrics).NewCounterVec(prometheus.CounterOpts{
		Name: "telos_logins_total", Help: "Checks of MQTT credentials, by result.",
	}, []string{"result"})
	p.handler = rest.New(rest.Config{
		Service: p.service, Bearers: identity.NewBearers(book, p.adminToken), MaxBodyBytes: cmp.Or(config.MaxBodyBytes,
			DefaultMaxBodyBytes),
		Version: cmp.Or(config.Version, "dev"), Log: config.Logger, Metrics: config.Metrics, Audit: p.audit,
		Backups:     p.backups,
		DiskTrouble: func() string { return p.diskTrouble(config.DataDir) },
	})
	return p.service.Start(ctx, config.PolicyDir, config.Settings)
}

func (p *Plane) openLedger(ctx context.Context, config Config) (*ledger.Ledger, *store.Store, error) {
	lock, err := database.LockFolder(config.DataDir)
	if err != nil {
		return nil, nil, err
	}
	p.opened = append(p.opened, lock)
	db, node, err := openStore(ctx, config)
	if err != nil {
		return nil, nil, err
	}
	p.opened = append(p.opened, db)
	if problem := db.EncodingProblem(); problem != "" {
		config.Logger.Error("the Postgres database is not UTF8, so changes with some characters may be refused, "+
			"withdrawals too. Stop Telos, and move to a UTF8 database with telos backup and telos restore; "+
			"pg_dump would garble the text", "cause", problem)
	}
	book, err := p.loadLedger(ctx, config, db, node)
	if err != nil {
		return nil, nil, err
	}
	p.opened = append(p.opened, book)
	p.backups = &backup.Live{Store: db, Version: config.Version, Flush: func(ctx context.Context) error {
		return p.audit.Flush(ctx)
	}}
	return book, db, p.openAudit(ctx, config, db, book)
}

// Close finishes the commit under way, ends long polls, and gives up the database and the data folder.
func (p *Plane) Close() (err error) {
	p.closing.Do(func() {
		for _, opened := range slices.Backward(p.opened) {
			err = errors.Join(err, opened.Close())
		}
	})
	return err
}

// Snapshot returns what is in force.
func (p *Plane) Snapshot() *policies.Snapshot { return p.service.Ledger.State().Snapshot }

// Attach puts the current snapshot in force in b, and every later one. Until then /readyz fails.
func (p *Plane) Attach(b Broker) {
	p.service.Ledger.Attach(b.Enforce)
	p.service.Attach(b)
	// Waiting spares the first clients a refusal. A lease that is late comes by itself.
	_ = p.service.Ledger.Current(context.Background())
}

// Submit checks an MQTT command against its sender's rights and the policy,
// and returns once it is stored and in force. A command that changes nothing
// succeeds without a new revision. Only a *policies.Refusal is safe to show.
func (p *Plane) Submit(ctx context.Context, sender policies.Sender, change policies.Change) (policies.Receipt, error) {
	return p.service.Submit(ctx, sender, change)
}

// Authenticate returns who an MQTT client is, or a *policies.Refusal. The
// snapshot's Rights then say whether it may connect. It needs no database.
func (p *Plane) Authenticate(ctx context.Context, credentials policies.Credentials) (policies.Identity, error) {
	id, err := p.service.Logins.Authenticate(ctx, credentials)
	result := "principal"
	if refusal, ok := errors.AsType[*policies.Refusal](err); ok {
		result = string(refusal.Kind)
	} else if id.Principal == "" {
		result = "anonymous"
	}
	p.logins.WithLabelValues(result).Inc()
	return id, err
}

// Undone returns a warning for each change from run time that Config.PolicyDir or Config.Settings has replaced.
func (p *Plane) Undone() []string { return p.service.Undone }

// Handler serves /v1, /healthz, /readyz, /metrics and /openapi.json.
func (p *Plane) Handler() http.Handler { return p.handler }

// AdminToken returns the token that may do everything over REST.
func (p *Plane) AdminToken() string { return p.adminToken }
