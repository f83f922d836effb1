package remote

import (
	"cmp"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/telos-mqtt/telos/cmd/telos/internal/exit"
	"github.com/telos-mqtt/telos/cmd/telos/internal/pemfile"
	"github.com/telos-mqtt/telos/internal/shipped/diskfull"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

// serverFileVersion is the newest server.json that Connect reads.
const serverFileVersion = 1

// defaultDataDirs are where "telos serve" and the system service keep their data.
var defaultDataDirs = []string{"telos-data", "/var/lib/telos"}

// Options say which server to talk to. An empty field falls back on its
// variable, and then on what a local server left in its data folder.
type Options struct {
	Server, Token, CAFile, DataDir string
}

// AddFlags binds o to --server, --token, --ca-file and --data.
func (o *Options) AddFlags(flags *pflag.FlagSet) {
	// The variables are not the flags' defaults, or help would print the token.
	flags.StringVar(&o.Server, "server", "", "`URL` of the server (TELOS_SERVER; default: the one running on the "+
		"data folder)")
	flags.StringVar(&o.Token, "token", "", "API `token` (TELOS_TOKEN or TELOS_ADMIN_TOKEN; default: the data "+
		"folder's admin token)")
	flags.StringVar(&o.CAFile, "ca-file", "", "PEM `file` of the authority that signed the server's certificate "+
		"(TELOS_CA_FILE)")
	flags.StringVar(&o.DataDir, "data", "",
		"data `folder` of a local server (TELOS_DATA; default: "+strings.Join(defaultDataDirs, ", then ")+")")
}

// Connect finds the server and the token. It sends nothing yet.
func (o Options) Connect() (*restclient.Client, error) {
	o.Server = cmp.Or(o.Server, os.Getenv("TELOS_SERVER"))
	o.Token = strings.TrimSpace(cmp.Or(o.Token, os.Getenv("TELOS_TOKEN"), os.Getenv("TELOS_ADMIN_TOKEN")))
	o.DataDir = cmp.Or(o.DataDir, os.Getenv("TELOS_DATA"))
	if o.Server == "" || o.Token == "" {
		if err := o.discover(); err != nil {
			return nil, err
		}
	}
	base, err := parseServer(o.Server)
	if err != nil {
		return nil, err
	}
	transport, err := newTransport(cmp.Or(o.CAFile, os.Getenv("TELOS_CA_FILE")))
	if err != nil {
		return nil, err
	}
	// A redirect could turn a write into a read that looks like success.
	refuseRedirect := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &restclient.Client{
		Server: base.String(),
		Token:  o.Token,
		HTTP:   &http.Client{Transport: transport, CheckRedirect: refuseRedirect},
		Reword: func(err error) error { return reword(base.String(), err) },
	}, nil
}

// discover fills in Server and Token. A token that was found in a default data folder is only ever sent to the
// server that runs on that folder.
func (o *Options) discover() error {
	if o.Server != "" && o.DataDir != "" {
		return o.readToken(o.DataDir)
	}
	dirs := defaultDataDirs
	if o.DataDir != "" {
		dirs = []string{o.DataDir}
	}
	for _, dir := range dirs {
		address, err := readAddress(dir)
		if o.Server != "" && (err != nil || !sameServer(o.Server, address)) || errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return err
		}
		o.Server = cmp.Or(o.Server, address)
		if o.Token != "" {
			return nil
		}
		return o.readToken(dir)
	}
	if o.Server != "" {
		return exit.Errorf(exit.Denied, "no token for that server: give --token or set TELOS_TOKEN")
	}
	if slices.ContainsFunc(dirs, diskfull.At) {
		return exit.Errorf(exit.Unavailable, "the disk of %s is full, so no server could start there or leave "+
			"its address; make room, or give --server", strings.Join(dirs, " or "))
	}
	return exit.Errorf(exit.Unavailable, `no server is running on %s: start one with "telos serve", or name one with `+
		`--data or --server`, strings.Join(dirs, " or "))
}

func readAddress(dir string) (string, error) {
	name := filepath.Join(dir, "server.json")
	data, err := os.ReadFile(name)
	if errors.Is(err, fs.ErrPermission) {
		return "", exit.Errorf(exit.Denied, "%v; run this as the server's user, or give --server and --token", err)
	} else if err != nil {
		return "", err
	}
	var file struct {
		Version int    `json:"version"`
		HTTP    string `json:"http"`
	}
	switch err := json.Unmarshal(data, &file); {
	case file.Version > serverFileVersion:
		return "", fmt.Errorf("%s was written by a newer Telos; use its command line, or give --server", name)
	case err != nil || file.HTTP == "":
		return "", fmt.Errorf("%s names no HTTP address; restart the server, or give --server", name)
	}
	// A server that listens everywhere is reached on loopback.
	return strings.NewReplacer("//0.0.0.0:", "//127.0.0.1:", "//[::]:", "//127.0.0.1:").Replace(file.HTTP), nil
}

func (o *Options) readToken(dir string) error {
	data, err := os.ReadFile(filepath.Join(dir, "admin-token"))
	if err == nil {
		o.Token, err = textfile.Decode(data)
	}
	if err != nil {
		return exit.Errorf(exit.Denied, "no token: %v; give --token or set TELOS_TOKEN", err)
	}
	o.Token = strings.TrimSpace(o.Token)
	return nil
}

func parseServer(server string) (*url.URL, error) {
	server = strings.TrimSpace(server)
	if !strings.Contains(server, "://") {
		server = "http://" + server
	}
	base, err := url.Parse(server)
	if err != nil || base.Host == "" || base.User != nil || base.Scheme != "http" && base.Scheme != "https" {
		return nil, exit.Errorf(exit.Usage, "--server must be a URL such as http://127.0.0.1:8080, without a user "+
			"name or password")
	}
	return &url.URL{Scheme: base.Scheme, Host: base.Host, Path: strings.TrimRight(base.Path, "/")}, nil
}

func sameServer(a, b string) bool {
	plain := func(server string) string {
		base, err := parseServer(server)
		if err != nil {
			return server
		}
		return strings.Replace(base.String(), "//localhost:", "//127.0.0.1:", 1)
	}
	return plain(a) == plain(b)
}

func newTransport(caFile string) (*http.Transport, error) {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.ResponseHeaderTimeout = 10 * time.Minute // a large import is one request
	if caFile == "" {
		return transport, nil
	}
	roots, err := pemfile.ReadAuthorities(caFile)
	if err != nil {
		return nil, exit.Errorf(exit.Usage, "--ca-file: %v", err)
	}
	transport.TLSClientConfig = &tls.Config{RootCAs: roots}
	return transport, nil
}
