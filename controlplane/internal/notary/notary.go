package notary

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/checkpoint"
	"github.com/telos-mqtt/telos/controlplane/internal/durable"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

// Config is what a Notary is made from.
type Config struct {
	DataDir string
	KeyFile string // "" for the one in DataDir
	// Database tells apart the databases that one data folder has been used with. Each has a series of its own.
	Database  string
	Retention time.Duration
	Store     *store.Store
	Changes   func() store.Head // the end of the change log, as this node has seen it grow
	Log       *slog.Logger
}

// Notary may be used concurrently.
type Notary struct {
	Config

	turn   chan struct{} // guards the fields below
	key    *checkpoint.Key
	last   *checkpoint.Signed // nil before the first
	stored bool               // the database has last

	witness witness
}

// Open reads the key and the last checkpoint. If there is no key it makes one, and on a full disk later.
func Open(config Config) (*Notary, error) {
	n := &Notary{Config: config, turn: make(chan struct{}, 1)}
	n.KeyFile = cmp.Or(n.KeyFile, filepath.Join(n.DataDir, "audit-key"))
	var err error
	n.key, err = checkpoint.LoadKey(n.KeyFile)
	if errors.Is(err, fs.ErrNotExist) {
		err = n.makeKey()
		if config.KeyFile == "" {
			err = nil
		}
	}
	if err != nil {
		return nil, fmt.Errorf("the key that signs checkpoints: %w", err)
	}
	text, err := os.ReadFile(n.LastFile())
	if err == nil {
		n.last, err = checkpoint.Open(string(text))
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		n.Log.Error("the last signed checkpoint cannot be read, so a new series begins", "file", n.LastFile(),
			"error", err)
	}
	return n, nil
}

func (n *Notary) makeKey() error {
	key, err := checkpoint.NewKey()
	if err == nil {
		err = key.Save(n.KeyFile)
	}
	if err == nil {
		n.key = key
	}
	return err
}

// LastFile returns the path of the last checkpoint.
func (n *Notary) LastFile() string {
	return filepath.Join(n.DataDir, fmt.Sprintf("checkpoint-%.4x.note", sha256.Sum256([]byte(n.Database))))
}

// Saw notes where a batch that this node has stored began and ended.
func (n *Notary) Saw(before, end logged.Link) { n.witness.saw(before, end) }

// inTurn runs work alone, with a key.
func (n *Notary) inTurn(ctx context.Context, work func() error) error {
	select {
	case n.turn <- struct{}{}:
		defer func() { <-n.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if n.key == nil {
		if err := n.makeKey(); err != nil {
			return fmt.Errorf("%w: %w", ErrCannotSign, err)
		}
	}
	return work()
}

// ErrCannotSign says that the data folder, and not the database, has failed.
var ErrCannotSign = errors.New("no checkpoint can be signed")

// Standing returns the public key, and the last checkpoint if there is one.
func (n *Notary) Standing(ctx context.Context) (key string, last *checkpoint.Signed, err error) {
	err = n.inTurn(ctx, func() error {
		key, last = n.key.Public, n.last
		return nil
	})
	return key, last, err
}

// Sign returns a checkpoint of where the logs end now. If they have not moved, that is the last.
func (n *Notary) Sign(ctx context.Context) (signed *checkpoint.Signed, err error) {
	return n.SignWith(ctx, nil)
}

// SignWith is Sign for a checkpoint that amend adds to.
func (n *Notary) SignWith(
	ctx context.Context, amend func(*checkpoint.Statement),
) (signed *checkpoint.Signed, err error) {
	err = n.inTurn(ctx, func() error {
		err := n.signNow(ctx, amend)
		signed = n.last
		return err
	})
	return signed, err
}

// Rotate replaces the key with a new one. The last checkpoint of the old key names the new, so whoever trusts either
// can verify a series that spans the change.
func (n *Notary) Rotate(ctx context.Context) (before, after string, err error) {
	err = n.inTurn(ctx, func() error {
		next, err := checkpoint.NewKey()
		if err != nil {
			return err
		}
		if err := n.signNow(ctx, func(s *checkpoint.Statement) { s.NextKey = next.Public }); err != nil {
			return err
		}
		if err := next.Save(n.KeyFile); err != nil {
			return fmt.Errorf("%w with a new key, so the old one stays: %w", ErrCannotSign, err)
		}
		before, after, n.key = n.key.Public, next.Public, next
		n.Log.Info("checkpoints are signed with a new key", "key", after)
		if err := n.signNow(ctx, nil); err != nil {
			n.Log.Warn("the first checkpoint with the new key comes later", "error", err)
		}
		return nil
	})
	return before, after, err
}

func (n *Notary) signNow(ctx context.Context, amend func(*checkpoint.Statement)) error {
	if err := n.storeLast(ctx); err != nil {
		return err
	}
	// These come first, so that none lies beyond the end unless the log was cut.
	seen := n.witness.links()
	now, changes := time.Now(), n.Changes()
	extent, err := n.Store.Extent(ctx)
	if err != nil {
		return err
	}
	s := checkpoint.Statement{
		Time: now, Pruned: extent.Oldest - 1, Retention: n.Retention, Stored: toSign(seen, extent.Head),
		Changes:   checkpoint.Mark{Seq: changes.Revision, Hash: changes.Hash, Time: changes.At},
		Decisions: checkpoint.Mark{Seq: extent.Head.Seq, Hash: extent.Head.Hash, Time: extent.Last},
	}
	// Whoever has cut the log may have taken the last checkpoint from the database too.
	if n.last != nil && n.last.Decisions.Seq > extent.Head.Seq {
		s.Stored = append(s.Stored, checkpoint.LinkOf(n.last.Decisions))
	}
	if amend != nil {
		amend(&s)
	}
	if amend != nil || n.isNews(s) {
		err = n.issue(s)
	}
	if err != nil {
		return err
	}
	n.witness.forget(seen)
	return n.storeLast(ctx)
}

func (n *Notary) isNews(s checkpoint.Statement) bool {
	last := n.last
	return last == nil || last.Key != n.key.Public || last.Pruned != s.Pruned || len(s.Stored) > 0 ||
		checkpoint.LinkOf(last.Changes) != checkpoint.LinkOf(s.Changes) ||
		checkpoint.LinkOf(last.Decisions) != checkpoint.LinkOf(s.Decisions)
}

// issue saves the note before the database gets it, so that no number is ever used twice.
func (n *Notary) issue(s checkpoint.Statement) error {
	s.Series, s.Number = rand.Text(), 1
	if n.last != nil {
		s.Series, s.Number, s.Previous = n.last.Series, n.last.Number+1, n.last.Hash()
	}
	signed, err := n.key.Sign(s)
	if err == nil {
		err = durable.WriteFile(n.LastFile(), []byte(signed.Text), 0o600)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", ErrCannotSign, err)
	}
	n.last, n.stored = signed, false
	return nil
}

func (n *Notary) storeLast(ctx context.Context) error {
	if n.last == nil || n.stored {
		return nil
	}
	err := n.Store.AddNote(ctx, store.Note{
		Series: n.last.Series, Number: n.last.Number, DecisionSeq: n.last.Decisions.Seq, Text: n.last.Text,
	})
	n.stored = err == nil
	return err
}
