package policies

import (
	"crypto/x509"
	"net/netip"
	"time"
)

// Principal is an account that MQTT clients log in as.
type Principal struct {
	Name  string   `json:"name"`
	Roles []string `json:"roles"`
	// Since is the revision that created it. A principal made again under an
	// old name is another principal, and inherits no session.
	Since uint64 `json:"since"`
}

// AnonymousAccess says when clients without a principal have rights.
type AnonymousAccess int

// The kinds of AnonymousAccess.
const (
	AnonymousAtFirst AnonymousAccess = iota // on a loopback listener, while no principal exists
	AnonymousAlways
	AnonymousNever
)

// Identity is who an MQTT client proved to be. Its JSON form is part of the
// broker's on-disk format.
type Identity struct {
	Principal string `json:"principal,omitempty"` // "" if anonymous
	// Since is that of the stored Principal, or 0 if a token alone vouches for the name.
	Since uint64 `json:"since,omitempty"`
	// Roles are granted by a token, beside those of the stored Principal.
	Roles []string `json:"roles,omitempty"`
	// Expires is when the proof runs out and the connection must end, if ever.
	Expires time.Time `json:"expires,omitzero"`
	// Local says that the client came by a listener on loopback.
	Local bool `json:"local,omitempty"`
}

// Same reports whether id and other are one principal, and so may share a session.
func (id Identity) Same(other Identity) bool {
	return id.Principal == other.Principal && id.Since == other.Since
}

// Credentials are what an MQTT client offers at CONNECT.
type Credentials struct {
	Client      string
	Username    string
	Password    []byte
	Certificate *x509.Certificate // verified by the listener, or nil
	Remote      netip.Addr
	Local       bool // the listener is on loopback
}

// Sender is the MQTT client behind a command.
type Sender struct {
	Identity Identity
	Client   string
}
