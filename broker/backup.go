package broker

import (
	"io"
	"path/filepath"

	"github.com/telos-mqtt/telos/broker/internal/journal"
)

// CopyStore returns a copy of broker.db, with every session and message that
// was stored at one moment. The caller reads and closes it.
func (b *Broker) CopyStore() (io.ReadCloser, error) { return b.engine.Store.Copy() }

// StoreFailing reports whether the last write to broker.db failed.
func (b *Broker) StoreFailing() bool { return b.engine.StoreFailing() }

// CopyStore is Broker.CopyStore for a data folder that no Broker has open.
// The error is fs.ErrNotExist if none ever had.
func CopyStore(dataDir string) (io.ReadCloser, error) {
	return journal.CopyFile(filepath.Join(dataDir, "broker.db"))
}
