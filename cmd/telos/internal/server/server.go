package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"runtime/debug"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/telos-mqtt/telos/broker"
	"github.com/telos-mqtt/telos/controlplane"
	"github.com/telos-mqtt/telos/policies"
)

// Server is a running Telos.
type Server struct {
	Addresses Addresses
	Plane     *controlplane.Plane

	options *Options
	version string
	log     *slog.Logger
	metrics *prometheus.Registry
	broker  *broker.Broker
	// closers undo the start, and run last to first.
	closers []func(context.Context) error
}

// Start loads everything that is stored, and only then lets clients in.
func Start(ctx context.Context, o *Options, version string, log *slog.Logger) (*Server, error) {
	s := &Server{options: o, version: version, log: log, metrics: prometheus.NewRegistry()}
	allocateBallast()
	s.metrics.MustRegister(collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	defer relaxCollector()()
	if err := s.startWithRoom(ctx); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Server) start(ctx context.Context) error {
	if err := s.prepareCluster(); err != nil {
		return err
	}
	webTLS, mqttTLS, err := s.options.tlsConfigs(s.log)
	if err != nil {
		return err
	}
	config, err := s.options.brokerConfig()
	if err != nil {
		return err
	}
	if err := s.openPlane(ctx); err != nil {
		return err
	}
	if err := s.openBroker(ctx, config, mqttTLS); err != nil {
		return err
	}
	s.Plane.Attach(s.broker)
	s.Plane.AttachStore(s.broker.StoreFailing)
	s.Plane.AttachBackup(s.broker.CopyStore)
	if err := s.Plane.AttachAudit(ctx, s.broker); err != nil {
		return err
	}
	if err := s.serveHTTP(webTLS); err != nil {
		return err
	}
	s.broker.Start()
	s.warnOfRisks()
	if err := s.startCPUProfile(); err != nil {
		return err
	}
	return s.announce()
}

// relaxCollector is for the start. Most of what loading allocates stays, so collecting at the usual pace would double
// the time and free little. tidyUp frees the garbage in the background, and only then goes back to that pace, at which
// a collection would be overdue and hold up the first clients.
func relaxCollector() (tidyUp func()) {
	usual := debug.SetGCPercent(400)
	return func() {
		go func() {
			debug.FreeOSMemory()
			debug.SetGCPercent(usual)
		}()
	}
}

func (s *Server) openPlane(ctx context.Context) error {
	o := s.options
	snapshot := policies.Options{Flat: o.Index == "flat", NoCache: o.NoCache}
	if o.Index != "flat" && o.Index != "tree" {
		return fmt.Errorf("--index is tree or flat, not %q", o.Index)
	}
	if o.AllowAnonymous {
		snapshot.Anonymous = policies.AnonymousAlways
	}
	plane, err := controlplane.Open(ctx, controlplane.Config{
		DataDir: o.DataDir, DatabaseURL: o.Database, AdminToken: o.AdminToken, PolicyDir: o.PolicyDir,
		Settings: o.settings(), Snapshot: snapshot, Limits: o.Limits.Limits, MaxBodyBytes: int64(o.MaxHTTPBody),
		HivePBACCompat: o.HivePBACCompat, JWT: o.JWT, Audit: o.audit.config(), Version: s.version, Logger: s.log,
		Metrics: s.metrics, LoginKey: o.loginKeyConfig(s.log),
		Cluster: o.cluster.planeConfig(),
	})
	if err != nil {
		return err
	}
	s.Plane, s.closers = plane, append(s.closers, func(context.Context) error { return plane.Close() })
	return nil
}

// brokerConfig returns the part of the broker's configuration that needs only the options.
func (o *Options) brokerConfig() (config broker.Config, err error) {
	config = broker.Config{
		DataDir: o.DataDir, Syntax: o.Syntax, Limits: o.limits(), HivePBACCompat: o.HivePBACCompat,
		SysInterval: o.SysInterval,
	}
	config.RefuseOverflow, err = o.refusesOverflow()
	if err == nil {
		config.StorageKey, err = o.storage.current.read()
	}
	if err == nil {
		config.OldStorageKey, err = o.storage.old.read()
	}
	return config, err
}

func (s *Server) openBroker(ctx context.Context, config broker.Config, secure *tls.Config) error {
	o := s.options
	var (
		listeners []broker.Listener
		bound     []*string
	)
	add := func(address *string, l broker.Listener) {
		if l.Address != "" {
			listeners, bound = append(listeners, l), append(bound, address)
		}
	}
	add(&s.Addresses.MQTT, broker.Listener{Address: o.MQTT})
	add(&s.Addresses.MQTTS, broker.Listener{Address: o.MQTTS, TLS: secure})
	add(&s.Addresses.WS, broker.Listener{Address: o.WS, WebSocket: true, Origins: o.Origins})
	add(&s.Addresses.WSS, broker.Listener{Address: o.WSS, WebSocket: true, Origins: o.Origins, TLS: secure})
	config.Listeners, config.Control = listeners, s.Plane
	config.Version, config.Logger, config.Metrics = s.version, s.log, s.metrics
	b, err := s.openInCluster(ctx, s.withDecisionLog(config))
	if err != nil {
		return explainListen(explainStorageKey(err), "--mqtt")
	}
	for i, addr := range b.Addrs() {
		*bound[i] = addr.String()
	}
	s.broker, s.closers = b, append(s.closers, b.Close)
	return nil
}

func (s *Server) serveHTTP(secure *tls.Config) error {
	listener, err := net.Listen("tcp", s.options.HTTP)
	if err != nil {
		return explainListen(fmt.Errorf("cannot listen for HTTP: %w", err), "--http")
	}
	s.Addresses.HTTP = "http://" + listener.Addr().String()
	if s.options.HTTPS {
		s.Addresses.HTTP, listener = "https://"+listener.Addr().String(), tls.NewListener(listener, secure)
	}
	// Streams and long polls end with this context, or Shutdown would wait for them.
	requests, endRequests := context.WithCancel(context.Background())
	web := &http.Server{
		Handler:           s.options.cluster.forRole(s.withConsole(s.Plane.Handler())),
		BaseContext:       func(net.Listener) context.Context { return requests },
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    256 << 10,
		ErrorLog:          slog.NewLogLogger(s.log.Handler(), slog.LevelInfo),
	}
	go func() {
		if err := web.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			s.log.Error("the HTTP listener has stopped", "error", err)
		}
	}()
	s.closers = append(s.closers, func(ctx context.Context) error {
		const grace = 500 * time.Millisecond // for writes that are under way
		defer endRequests()
		time.AfterFunc(grace, endRequests)
		ctx, cancel := context.WithTimeout(ctx, 2*grace)
		defer cancel()
		if web.Shutdown(ctx) != nil {
			return web.Close()
		}
		return nil
	})
	return nil
}

func explainListen(err error, flag string) error {
	if failed, ok := errors.AsType[*net.OpError](err); ok && failed.Op == "listen" {
		return fmt.Errorf("%w; choose another address, as in %s 127.0.0.1:0", err, flag)
	}
	return err
}

// Close drains the broker, within the drain timeout, and closes everything.
func (s *Server) Close() (err error) {
	ctx, cancel := context.WithTimeout(context.Background(), s.options.DrainTimeout)
	defer cancel()
	for i := len(s.closers) - 1; i >= 0; i-- {
		err = errors.Join(err, s.closers[i](ctx))
	}
	s.closers = nil
	return err
}
