package audit

import (
	"cmp"
	"context"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/logged"
	"github.com/telos-mqtt/telos/controlplane/internal/service"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

// Limits of an erasure.
const (
	mostNoteBytes    = 4096
	mostHolders      = 100_000
	mostHolderTopics = 20
	mostSkipsNamed   = 3
)

// ErasureRequest asks for the data under a filter to be erased.
type ErasureRequest struct {
	Filter string `json:"filter"`
	Note   string `json:"note,omitempty" doc:"For the record, such as a case number. Recipients do not see it."`
	DryRun bool   `json:"-" query:"dry_run" doc:"Change nothing, and show who would be notified."`
}

func viewOf(e store.Erasure, holders []*store.Holder) ErasureView {
	slices.SortFunc(holders, func(a, b *store.Holder) int {
		return cmp.Or(cmp.Compare(a.Client, b.Client), cmp.Compare(a.Principal, b.Principal))
	})
	return ErasureView{Erasure: e, Recipients: append([]*store.Holder{}, holders...)}
}

// Erase drops the stored messages under a filter, and gives a notice to each client that the log says received one.
func (t *Trail) Erase(ctx context.Context, author string, r ErasureRequest) (view ErasureView, err error) {
	filter, err := policies.ParseFilter(r.Filter)
	if err != nil {
		return view, invalid("filter", "%v", err)
	}
	if len(r.Note) > mostNoteBytes {
		return view, invalid("note", "a note is at most %d bytes", mostNoteBytes)
	}
	e := store.Erasure{
		Filter: filter, Note: logged.Storable(r.Note), Author: author, Revision: t.Ledger.State().Revision(),
		Node: t.Node,
	}
	if !r.DryRun {
		b := t.broker.Load()
		if b == nil {
			return view, policies.Refuse(policies.Unavailable, "the broker has not started")
		}
		e.Erased, err = (*b).Erase(filter)
		if err != nil {
			return view, err
		}
		ctx = context.WithoutCancel(ctx) // the messages are gone, so the record must follow
	}
	e.Time = time.Now().UTC().Truncate(time.Microsecond)
	view, err = t.record(ctx, e, r.DryRun)
	if err != nil {
		if !r.DryRun {
			t.Log.Warn("an erasure dropped messages and could not be recorded", "filter", filter, "erased", e.Erased,
				"error", err)
			err = policies.Refuse(policies.Unavailable,
				"the stored messages are dropped, but no recipient is notified until you erase again: %v", err)
		}
		return view, err
	}
	view.Warnings = append(view.Warnings, "An erasure withdraws no consent: new messages on these topics are "+
		"decided as before.")
	return view, nil
}

// shortfalls says where dropped messages may still be.
func shortfalls(erased policies.Erased) []string {
	warnings := []string{}
	for _, node := range erased.Unreached {
		warnings = append(warnings, "The node "+node+" did not confirm. It erases when the order "+
			"reaches it; erase again then, to notify those whom it has delivered to.")
	}
	if erased.Overwriting {
		warnings = append(warnings, "The messages will not be sent, but can still be read from "+
			"broker.db until their space is overwritten. That takes longer for a large file or during a backup, and "+
			"a node of an earlier release does not do it. Erase again to confirm that it is done.")
	}
	return warnings
}

func (t *Trail) record(ctx context.Context, e store.Erasure, dryRun bool) (view ErasureView, err error) {
	var skipped []string
	holders, err := t.holdersUnder(ctx, e.Filter, func(sentence string) {
		if len(skipped) < mostSkipsNamed {
			skipped = append(skipped, "Some recipients may get no notice. "+sentence)
		}
	})
	if err != nil {
		return view, err
	}
	e.Notified, e.Unreached = len(holders), e.Erased.Unreached
	view = viewOf(e, holders)
	_, caveats, err := t.Blindness(ctx, time.Time{}, time.Time{})
	view.Warnings = append(append(shortfalls(e.Erased), skipped...), caveats...)
	if err != nil || dryRun {
		view.DryRun = dryRun
		return view, err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	if err := t.Store.AddErasure(ctx, &view.Erasure, holders); err != nil {
		return view, t.unavailable(err)
	}
	t.Log.Info("erased", "id", view.ID, "filter", e.Filter, "author", e.Author, "recipients", e.Notified)
	wake(t.erased)
	return view, nil
}

func (t *Trail) holdersUnder(
	ctx context.Context, filter policies.Filter, skipped func(string),
) (holders []*store.Holder, err error) {
	q, err := t.settled(ctx, logged.Query{
		Topics: []policies.Filter{filter}, Allowed: new(true), NoGrants: true, Skipped: skipped,
	})
	if err != nil {
		return nil, err
	}
	known := map[store.Party]*store.Holder{}
	err = t.Decisions.Scan(ctx, q, func(rows *logged.Table) bool {
		var (
			h     *store.Holder
			shape uint32
		)
		for i := range rows.Rows {
			r := &rows.Rows[i]
			if h == nil || r.Shape != shape {
				shape = r.Shape
				party := store.Party{Client: rows.Shapes[shape].Client, Principal: rows.Shapes[shape].Principal}
				h = known[party]
				if h == nil {
					h = &store.Holder{Party: party}
					known[party], holders = h, append(holders, h)
				}
			}
			h.Count += r.Count
			if len(h.Topics) < mostHolderTopics && !slices.Contains(h.Topics, string(rows.Topic(r))) {
				h.Topics = append(h.Topics, string(rows.Topic(r)))
			}
		}
		return len(holders) <= mostHolders
	})
	if len(holders) > mostHolders {
		return nil, invalid("filter", "more than %d clients received these topics; erase under narrower filters",
			mostHolders)
	}
	return holders, t.unavailable(err)
}

// Erasures lists erasures, newest first.
func (t *Trail) Erasures(ctx context.Context, p service.Paging) (page service.Page[store.Erasure], err error) {
	size, before, err := parsePaging(p)
	if err != nil {
		return page, err
	}
	found, err := t.Store.Erasures(ctx, 0, cmp.Or(before, math.MaxInt64), size+1)
	if len(found) > size {
		found, page.Next = found[:size], strconv.FormatUint(found[size-1].ID, 10)
	}
	page.Items = append([]store.Erasure{}, found...)
	return page, t.unavailable(err)
}

func parseErasureID(id string) (uint64, error) {
	number, err := strconv.ParseUint(id, 10, 62)
	if err != nil || number == 0 {
		return 0, noSuchErasure(id)
	}
	return number, nil
}

func noSuchErasure(id string) error {
	return policies.Refuse(policies.NotFound, "there is no erasure %.40q", id)
}

// Erasure returns one erasure, and who has confirmed it.
func (t *Trail) Erasure(ctx context.Context, id string) (view ErasureView, err error) {
	number, err := parseErasureID(id)
	if err != nil {
		return view, err
	}
	found, err := t.Store.Erasures(ctx, number-1, number+1, 1)
	if len(found) == 0 || err != nil {
		return view, cmp.Or(t.unavailable(err), noSuchErasure(id))
	}
	holders, err := t.Store.Holders(ctx, number)
	return viewOf(found[0], holders), t.unavailable(err)
}

// Confirm notes that a recipient has erased its copies: on its own word, or that of the token called by.
func (t *Trail) Confirm(ctx context.Context, id string, who store.Party, by string) error {
	number, err := parseErasureID(id)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, 4*store.Timeout)
	defer cancel()
	found, err := t.Store.ConfirmErasure(ctx, t.Node, number, who, by)
	if err == nil && !found {
		return policies.Refuse(policies.NotFound, "erasure %d has no notice for client %.120q of principal %.120q",
			number, who.Client, who.Principal)
	}
	return t.unavailable(err)
}
