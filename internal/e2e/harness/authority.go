package harness

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/telos-mqtt/telos/internal/testenv"
)

// Authority is a throwaway certificate authority.
type Authority struct {
	Certificate
	tb testenv.Owner
}

// Certificate is a certificate with its key, loaded and as PEM files.
type Certificate struct {
	Pair          tls.Certificate
	File, KeyFile string
}

// NewAuthority makes an authority whose files last as long as the test.
func NewAuthority(tb testenv.Owner) *Authority {
	tb.Helper()
	a := &Authority{tb: tb}
	a.Certificate = a.sign(&x509.Certificate{
		Subject: pkix.Name{CommonName: "test authority"}, IsCA: true, BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageCertSign,
	})
	return a
}

// Issue returns a certificate for a client called name, or for a server on loopback.
func (a *Authority) Issue(name string) Certificate {
	a.tb.Helper()
	return a.sign(&x509.Certificate{
		Subject: pkix.Name{CommonName: name}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	})
}

// ServeFlags returns the flags for TLS, WebSocket and secure WebSocket listeners.
func (a *Authority) ServeFlags() []string {
	a.tb.Helper()
	c := a.Issue("127.0.0.1")
	return []string{"--tls-cert", c.File, "--tls-key", c.KeyFile, "--mqtts", AnyPort, "--ws", AnyPort, "--wss", AnyPort}
}

// ClientConfig trusts the authority and offers these certificates.
func (a *Authority) ClientConfig(own ...tls.Certificate) *tls.Config {
	roots := x509.NewCertPool()
	roots.AddCert(a.Pair.Leaf)
	return &tls.Config{RootCAs: roots, Certificates: own}
}

func (a *Authority) sign(template *x509.Certificate) Certificate {
	a.tb.Helper()
	must := func(err error) {
		if err != nil {
			a.tb.Fatal(err)
		}
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(time.Hour)
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(err)
	parent, signer := a.Pair.Leaf, a.Pair.PrivateKey
	if parent == nil {
		parent, signer = template, key
	}
	der, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), signer)
	must(err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	must(err)

	dir := a.tb.TempDir()
	c := Certificate{File: filepath.Join(dir, "cert.pem"), KeyFile: filepath.Join(dir, "key.pem")}
	must(os.WriteFile(c.File, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))
	must(os.WriteFile(c.KeyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600))
	c.Pair, err = tls.LoadX509KeyPair(c.File, c.KeyFile)
	must(err)
	return c
}
