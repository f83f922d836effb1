package server

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/telos-mqtt/telos/cmd/telos/internal/pemfile"
)

// keyPair is the server's certificate. A renewed one is picked up without a restart.
type keyPair struct {
	certFile, keyFile string
	log               *slog.Logger

	mu      sync.Mutex // guards the fields below
	current *tls.Certificate
	changed time.Time // of the newer file, when it was last tried
}

func (k *keyPair) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if err := k.reload(); err != nil {
		k.log.Warn("keeping the old TLS certificate", "cause", err)
	}
	return k.current, nil
}

func (k *keyPair) reload() error {
	var changed time.Time
	for _, name := range []string{k.certFile, k.keyFile} {
		if info, err := os.Stat(name); err == nil && info.ModTime().After(changed) {
			changed = info.ModTime()
		}
	}
	if k.current != nil && changed.Equal(k.changed) {
		return nil
	}
	k.changed = changed
	cert, certErr := pemfile.Read(k.certFile)
	key, keyErr := pemfile.Read(k.keyFile)
	if err := errors.Join(certErr, keyErr); err != nil {
		return err
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err == nil {
		k.current = &pair
	}
	return err
}

// tlsConfigs returns what the HTTP and the MQTT listeners use; both are nil if nothing asks for TLS.
func (o *Options) tlsConfigs(log *slog.Logger) (web, mqtt *tls.Config, err error) {
	switch {
	case o.TLSRequireClientCert && o.TLSClientCA == "":
		return nil, nil, errors.New("--tls-require-client-cert needs --tls-client-ca, which says whose " +
			"certificates count")
	case o.TLSClientCA != "" && o.MQTTS == "" && o.WSS == "":
		return nil, nil, errors.New("--tls-client-ca needs a listener with TLS: give --mqtts or --wss")
	case o.MQTTS == "" && o.WSS == "" && !o.HTTPS:
		if o.TLSCert != "" {
			return nil, nil, errors.New("--tls-cert is given and nothing would use it: give --mqtts, --wss or --https")
		}
		return nil, nil, nil
	case o.TLSCert == "" || o.TLSKey == "":
		return nil, nil, errors.New("--mqtts, --wss and --https need --tls-cert and --tls-key")
	}
	pair := &keyPair{certFile: o.TLSCert, keyFile: o.TLSKey, log: log}
	if err := pair.reload(); err != nil {
		return nil, nil, fmt.Errorf("--tls-cert and --tls-key: %w", err)
	}
	web = &tls.Config{GetCertificate: pair.get, MinVersion: tls.VersionTLS12}
	mqtt = web.Clone()
	if o.TLSClientCA == "" {
		return web, mqtt, nil
	}
	mqtt.ClientCAs, err = pemfile.ReadAuthorities(o.TLSClientCA)
	if err != nil {
		return nil, nil, fmt.Errorf("--tls-client-ca: %w", err)
	}
	mqtt.ClientAuth = tls.VerifyClientCertIfGiven
	if o.TLSRequireClientCert {
		mqtt.ClientAuth = tls.RequireAndVerifyClientCert
	}
	return web, mqtt, nil
}
