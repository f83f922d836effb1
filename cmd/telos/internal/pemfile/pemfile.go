package pemfile

import (
	"crypto/x509"
	"fmt"
	"os"

	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

// Read returns the content of a PEM file as UTF-8.
func Read(name string) ([]byte, error) {
	data, err := os.ReadFile(name)
	if err != nil {
		return nil, err
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, fmt.Errorf("%s is not a PEM file: %w", name, err)
	}
	return []byte(text), nil
}

// ReadAuthorities returns the certificates in a PEM file. A file without any is an error.
func ReadAuthorities(name string) (*x509.CertPool, error) {
	data, err := Read(name)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(data) {
		return nil, fmt.Errorf("%s holds no PEM certificate", name)
	}
	return pool, nil
}
