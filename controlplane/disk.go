package controlplane

import "github.com/telos-mqtt/telos/internal/shipped/diskfull"

// AttachStore makes /readyz say when failing reports that the broker cannot write to its store.
func (p *Plane) AttachStore(failing func() bool) { p.storeFailing.Store(&failing) }

// diskTrouble says what is wrong with the disk that holds dataDir, or nothing.
func (p *Plane) diskTrouble(dataDir string) string {
	switch failing := p.storeFailing.Load(); {
	case diskfull.At(dataDir):
		return "the disk that holds the server's data folder is full"
	case failing != nil && (*failing)():
		return "the server cannot store messages: its disk is full or failing"
	}
	return ""
}
