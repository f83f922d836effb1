package server

import (
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/pflag"

	"github.com/telos-mqtt/telos/broker"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

// storageOptions say what stored messages are encrypted with.
type storageOptions struct{ current, old storageKey }

// storageKey comes from a file or a variable. No flag takes the key itself, since every user of a machine can read a
// process's arguments.
type storageKey struct {
	name string // of the variable; the flag adds "-file"
	file string
	text *string // nil if the variable is not set
}

func (s *storageOptions) flags(f *pflag.FlagSet) {
	s.current.name, s.old.name = "storage-key", "storage-old-key"
	f.StringVar(&s.current.file, "storage-key-file", "",
		"`file` with the key that encrypts stored messages; or put the key itself in TELOS_STORAGE_KEY")
	f.StringVar(&s.old.file, "storage-old-key-file", "",
		"`file` with the previous key, to change it; or put that key in TELOS_STORAGE_OLD_KEY")
}

func (k *storageKey) lookUp(lookup func(string) (string, bool)) {
	if text, set := lookup(Variable(k.name)); set {
		k.text = &text
	}
}

func (k *storageKey) given() bool { return k.file != "" || k.text != nil }

// read returns nil if no key is given. An empty variable or file is refused: it is likely a secret that failed to
// load, and going on would store messages in the clear.
func (k *storageKey) read() ([]byte, error) {
	flag, variable := "--"+k.name+"-file", Variable(k.name)
	switch {
	case k.file != "" && k.text != nil:
		return nil, fmt.Errorf("both %s and %s are given; use one", flag, variable)
	case k.text != nil:
		return parseStorageKey(variable, *k.text)
	case k.file == "":
		return nil, nil
	}
	const mostBytes = 4096
	file, err := os.Open(k.file)
	if err != nil {
		// The name is left out, in case it is the key itself.
		return nil, fmt.Errorf("%s: cannot open the file: %w", flag, errors.Unwrap(err))
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, mostBytes))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", flag, err)
	}
	text, _ := textfile.Decode(data) // what is not text is no key either
	return parseStorageKey(flag+" "+k.file, text)
}

func parseStorageKey(source, text string) ([]byte, error) {
	text = strings.Trim(strings.Join(strings.Fields(text), ""), `"'`)
	key, err := hex.DecodeString(text)
	if err != nil || len(key) != broker.StorageKeyBytes {
		standard := strings.NewReplacer("-", "+", "_", "/").Replace(strings.TrimRight(text, "="))
		key, err = base64.RawStdEncoding.DecodeString(standard)
	}
	if err != nil || len(key) != broker.StorageKeyBytes {
		return nil, fmt.Errorf(`%s does not hold a key, which is %d random bytes in base64 or hex; make one with `+
			`"openssl rand -base64 %[2]d"`, source, broker.StorageKeyBytes)
	}
	return key, nil
}

func explainStorageKey(err error) error {
	switch {
	case errors.Is(err, broker.ErrNoStorageKey):
		return fmt.Errorf("%w; give it with --storage-key-file or TELOS_STORAGE_KEY. The file is unchanged", err)
	case errors.Is(err, broker.ErrWrongStorageKey):
		return fmt.Errorf("%w; give that one, or to change keys, give it as --storage-old-key-file or "+
			"TELOS_STORAGE_OLD_KEY beside the new one. The file is unchanged", err)
	}
	return err
}
