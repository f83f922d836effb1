package store

import (
	"cmp"
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/json"
	"fmt"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/database"
	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/policies"
)

// partyKey is short enough to index, however long the names are.
func partyKey(p Party) string {
	return fmt.Sprintf("%x", sha256.Sum256([]byte(p.Principal+"\x00"+p.Client)))
}

const erasureColumns = "id, at, revision, node, author, filter, note, retained, queued, wills, notified, confirmed, " +
	"unreached, warnings"

// AddErasure stores e under the next id, with its holders and a row in the
// chain. The chain's lock makes ids visible in order.
func (s *Store) AddErasure(ctx context.Context, e *Erasure, holders []*Holder) error {
	return s.withChain(ctx, func(c *chain) error {
		if err := c.QueryRowContext(ctx, "SELECT coalesce(max(id), 0) + 1 FROM erasures").Scan(&e.ID); err != nil {
			return err
		}
		_, err := c.ExecContext(ctx, "INSERT INTO erasures ("+erasureColumns+") VALUES "+database.Placeholders(1, 14),
			e.ID, e.Time.UnixMicro(), e.Revision,
			e.Node, s.db.Storable(e.Author), s.db.Storable(string(e.Filter)), s.db.Storable(e.Note),
			e.Erased.Retained, e.Erased.Queued, e.Erased.Wills, e.Notified, 0,
			s.storableList(e.Unreached), s.storableList(e.Warnings))
		if err != nil {
			return err
		}
		err = s.db.Insert(ctx, c.Tx, "INSERT INTO erasure_recipients", "", 8, len(holders), func(i int) []any {
			h := holders[i]
			return []any{
				e.ID, partyKey(h.Party), s.db.Storable(h.Principal), s.db.Storable(h.Client), h.Count,
				s.storableList(h.Topics), 0, "",
			}
		})
		if err != nil {
			return err
		}
		return c.add(ctx, erasureEvent(e, "requested", Party{}, e.Node, e.Time,
			fmt.Sprintf("by %s; dropped %d retained, %d queued, %d wills; recipients: %d",
				e.Author, e.Erased.Retained, e.Erased.Queued, e.Erased.Wills, e.Notified)))
	})
}

func (s *Store) storableList(list []string) string {
	text, _ := json.Marshal(list) // strings always marshal
	return s.db.Storable(string(text))
}

func erasureEvent(
	e *Erasure, reason policies.Reason, who Party, node string, at time.Time, detail string,
) *logged.Decision {
	return &logged.Decision{
		Kind: logged.KindErasure, Client: who.Client, Principal: who.Principal, Topic: string(e.Filter),
		Verdict: policies.Verdict{Reason: reason},
		Detail:  fmt.Sprintf("erasure %d %s", e.ID, detail), Revision: e.Revision, First: at, Last: at, Node: node,
	}
}

// ConfirmErasure notes that a holder has erased, on the word of by or else its
// own. A repeat changes nothing. It reports whether who is a holder.
func (s *Store) ConfirmErasure(
	ctx context.Context, node string, id uint64, who Party, by string,
) (found bool, err error) {
	const which = "WHERE erasure = $1 AND recipient = $2"
	holders, err := s.holders(ctx, which, id, partyKey(who))
	if err != nil || len(holders) == 0 || !holders[0].ConfirmedAt.IsZero() {
		return len(holders) > 0, err
	}
	return true, s.withChain(ctx, func(c *chain) error {
		now := time.Now()
		result, err := c.ExecContext(ctx, "UPDATE erasure_recipients SET confirmed_at = $3, confirmed_by = $4 "+which+
			" AND confirmed_at = 0",
			id, partyKey(who), now.UnixMicro(), s.db.Storable(by))
		if err != nil {
			return err
		}
		if updated, err := result.RowsAffected(); err != nil || updated == 0 {
			return err
		}
		e := Erasure{ID: id}
		err = c.QueryRowContext(ctx, "UPDATE erasures SET confirmed = confirmed + 1 WHERE id = $1 RETURNING "+
			"filter, revision", id).
			Scan(database.Unescaped(&e.Filter), &e.Revision)
		if err != nil {
			return err
		}
		return c.add(ctx, erasureEvent(&e, "confirmed", who, node, now, "confirmed by "+cmp.Or(by, "the client")))
	})
}

// Erasures returns up to limit of those with ids between after and before, newest first.
func (s *Store) Erasures(ctx context.Context, after, before uint64, limit int) (found []Erasure, err error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	err = eachRow(ctx, s.db, func(rows *sql.Rows) error {
		var (
			e                   Erasure
			at                  int64
			unreached, warnings string
		)
		err := rows.Scan(&e.ID, &at, &e.Revision, &e.Node, database.Unescaped(&e.Author), database.Unescaped(&e.Filter),
			database.Unescaped(&e.Note),
			&e.Erased.Retained, &e.Erased.Queued, &e.Erased.Wills, &e.Notified, &e.Confirmed,
			database.Unescaped(&unreached), database.Unescaped(&warnings))
		err = cmp.Or(err, json.Unmarshal([]byte(unreached), &e.Unreached), json.Unmarshal([]byte(warnings),
			&e.Warnings))
		e.Time = time.UnixMicro(at).UTC()
		found = append(found, e)
		return err
	}, "SELECT "+erasureColumns+" FROM erasures WHERE id > $1 AND id < $2 ORDER BY id DESC LIMIT $3", after,
		before, limit)
	return found, err
}

// Holders returns those of one erasure.
func (s *Store) Holders(ctx context.Context, id uint64) ([]*Holder, error) {
	return s.holders(ctx, "WHERE erasure = $1", id)
}

func (s *Store) holders(ctx context.Context, which string, args ...any) (found []*Holder, err error) {
	ctx, cancel := context.WithTimeout(ctx, 4*Timeout)
	defer cancel()
	err = eachRow(ctx, s.db, func(rows *sql.Rows) error {
		var (
			h      Holder
			topics string
			at     int64
		)
		err := rows.Scan(database.Unescaped(&h.Principal), database.Unescaped(&h.Client), &h.Count,
			database.Unescaped(&topics), &at, database.Unescaped(&h.ConfirmedBy))
		if err != nil {
			return err
		}
		found = append(found, &h)
		if at != 0 {
			h.ConfirmedAt = time.UnixMicro(at).UTC()
		}
		return json.Unmarshal([]byte(topics), &h.Topics)
	}, "SELECT principal, client, count, topics, confirmed_at, confirmed_by FROM erasure_recipients "+which, args...)
	return found, err
}

// Notice tells a holder what to erase. Its JSON form is what MQTT clients get.
type Notice struct {
	ID     uint64          `json:"id"`
	Filter policies.Filter `json:"filter"`
	Time   time.Time       `json:"time"`
	Topics []string        `json:"topics"`
}

// PendingNotices returns up to limit of those that a client has not confirmed, oldest first.
func (s *Store) PendingNotices(ctx context.Context, who Party, limit int) (found []Notice, err error) {
	const query = `SELECT e.id, e.filter, e.at, r.topics FROM erasure_recipients r JOIN erasures e ON e.id = r.erasure
		WHERE r.recipient = $1 AND r.confirmed_at = 0 ORDER BY e.id LIMIT $2`
	err = eachRow(ctx, s.db, func(rows *sql.Rows) error {
		var (
			n      Notice
			topics string
			at     int64
		)
		if err := rows.Scan(&n.ID, database.Unescaped(&n.Filter), &at, database.Unescaped(&topics)); err != nil {
			return err
		}
		n.Time = time.UnixMicro(at).UTC()
		err := json.Unmarshal([]byte(topics), &n.Topics)
		found = append(found, n)
		return err
	}, query, partyKey(who), limit)
	return found, err
}
