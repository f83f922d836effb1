package remote

import (
	"cmp"
	"crypto/tls"
	"net/http"
	"os"

	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// ConnectWithoutToken is Connect for the routes that are open to all.
func (o Options) ConnectWithoutToken() (*restclient.Client, error) {
	o.Token = "none" // so that none is looked for
	client, err := o.Connect()
	if err != nil {
		return nil, err
	}
	client.Token = ""
	if cmp.Or(o.Server, os.Getenv("TELOS_SERVER")) != "" {
		return client, nil
	}
	// The server was found by its data folder, so it is on this machine. Its certificate need not name the local
	// address, and checking it can be skipped because the request carries no secret.
	transport := client.HTTP.(*http.Client).Transport.(*http.Transport)
	transport.Proxy = nil
	if cmp.Or(o.CAFile, os.Getenv("TELOS_CA_FILE")) == "" {
		transport.TLSClientConfig = &tls.Config{InsecureSkipVerify: true}
	}
	return client, nil
}
