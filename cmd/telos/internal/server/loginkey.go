package server

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/telos-mqtt/telos/controlplane"
)

// NoLoginKey is the value of --login-key that stores no quick hashes, and deletes those that are stored.
const NoLoginKey = "off"

const loginKeyFile = "login-key"

// loginKeyConfig finds a place for the login key. Whoever has both the key and the database can test guesses at
// passwords quickly, so unless the operator says otherwise, the key never lies in the folder that holds the database.
func (o *Options) loginKeyConfig(log *slog.Logger) controlplane.LoginKeyConfig {
	switch given := strings.TrimSpace(o.LoginKey); {
	case strings.EqualFold(given, NoLoginKey) || strings.EqualFold(given, "false"): // YAML may read off as false
		return controlplane.LoginKeyConfig{Forget: true}
	case given != "":
		if o.Database == "" && isInside(given, o.DataDir) {
			log.Warn("--login-key is in the data folder, beside the database; whoever copies the folder can test " +
				"guesses at passwords quickly")
		}
		return controlplane.LoginKeyConfig{File: given}
	case o.Database != "":
		if o.cluster.NATS != "" {
			log.Warn("give all nodes the same --login-key, or a password needs a slow hash on each node")
		}
		return controlplane.LoginKeyConfig{File: filepath.Join(o.DataDir, loginKeyFile), Optional: true}
	}
	folder, err := os.UserConfigDir()
	if err == nil {
		_, err = os.Stat(filepath.Dir(folder)) // a service's account may name a home that is not meant to exist
	}
	path := filepath.Join(folder, "telos", loginKeyFile)
	if err != nil || isInside(path, o.DataDir) {
		return controlplane.LoginKeyConfig{}
	}
	return controlplane.LoginKeyConfig{File: path, Optional: true}
}

// isInside reports whether path lies in folder or below it. Neither need exist yet.
func isInside(path, folder string) bool {
	relative, err := filepath.Rel(resolve(folder), resolve(path))
	return err == nil && filepath.IsLocal(relative)
}

// resolve makes a path absolute, and follows the links in as much of it as exists.
func resolve(path string) string {
	path, _ = filepath.Abs(path) // without a working directory the data folder cannot be opened either
	if target, err := filepath.EvalSymlinks(path); err == nil {
		return target
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(resolve(parent), filepath.Base(path))
	}
	return path
}
