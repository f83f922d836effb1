package service

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/telos-mqtt/telos/controlplane/internal/bulk"
	"github.com/telos-mqtt/telos/controlplane/internal/input"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/precedence"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/internal/shipped/memory"
	"github.com/telos-mqtt/telos/policies"
)

// ReservationFile is many reservations as CSV, a workbook, JSON or JSON Lines. Its content says which.
type ReservationFile struct {
	Encoding  string `json:"-" query:"encoding" doc:"Such as windows-1251. Left out, text is Unicode or Windows-1252."`
	DateOrder string `json:"-" query:"date_order" doc:"dmy, mdy or ymd, for dates such as 01/02/2030 that leave it open."`
	Sheet     string `json:"-" query:"sheet" doc:"The sheet of a workbook. Left out, the one with a column filter."`

	File io.Reader `json:"-" body:"text/csv,application/json,application/jsonl,application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"`
}

// ImportReservations makes all the reservations of a file in one revision, or none. Other changes go on meanwhile, and
// the import does not undo them.
func (s *Service) ImportReservations(ctx context.Context, w Write, in ReservationFile) (Result, error) {
	if err := s.Ledger.Current(ctx); err != nil {
		return Result{}, err
	}
	var claim memory.Claim
	defer claim.Release()
	since := s.Ledger.State()
	check := func(c policies.Change) error { return since.Check(c, s.Limits) }
	options := bulk.Options{Encoding: in.Encoding, DateOrder: in.DateOrder, Sheet: in.Sheet}
	file, err := bulk.ReadReservations(in.File, options, check, &claim)
	if err != nil {
		return Result{}, err
	}
	done, err := s.Ledger.Import(ctx, ledger.Import{
		Origin: store.Origin{Author: w.Caller.Name, Via: store.ViaREST}, Rows: file.List, Since: since,
		DryRun: w.DryRun,
		Vet:    func(state *ledger.State) error { return s.vetRows(ctx, w, state, file) },
		Admit:  func(state *ledger.State) error { return w.admit(state, state.Revision()) },
	})
	if err != nil {
		return Result{}, err
	}
	made := slices.DeleteFunc(file.List, func(r *policies.Reservation) bool {
		_, overtaken := slices.BinarySearch(done.Overtaken, r.Filter)
		return overtaken
	})
	result := s.answer(ctx, w, done.Outcome, changeList{len(made), func(i int) policies.Change {
		precedence.GiveWay()
		return made[i].Change()
	}})
	for i := 0; i < len(made) && len(result.Warnings) < mostWarnings; i++ {
		result.warnOfEscapes(made[i].Filter)
	}
	if len(file.List) == 0 {
		result.warn("the file holds no reservation")
	}
	result.Warnings = slices.Insert(result.Warnings, 0, append(importWarnings(done), file.Warnings...)...)
	result.Imported = new(len(made))
	return result, nil
}

// vetRows makes the checks of propose, and names the rows that fail them.
func (s *Service) vetRows(ctx context.Context, w Write, state *ledger.State, file bulk.Reservations) error {
	faults := input.RowFaults{Unit: "row"}
	for i, r := range file.List {
		precedence.GiveWay()
		c := r.Change()
		err := cmp.Or(w.authorize(state, c), state.Check(c, s.Limits))
		if err == nil {
			err = s.runRefuseRules(ctx, state.Rules, c, w.Caller.Name)
		}
		if !faults.Add(file.Rows[i], err) {
			break
		}
	}
	return faults.Err()
}

func importWarnings(done ledger.Imported) (warnings []string) {
	for i, filter := range done.Overtaken {
		if i == mostNamed {
			warnings = append(warnings, fmt.Sprintf("%d more rows were left out for the same reason; "+
				"GET /v1/changes lists what was changed", len(done.Overtaken)-i))
			break
		}
		warnings = append(warnings, fmt.Sprintf("the row for %.120q was left out: another request changed that "+
			"reservation during the import, and the later change stands", filter))
	}
	if done.HeldUpOthers {
		warnings = append(warnings, "other changes had to wait for this import, withdrawals too, because a node "+
			"of the cluster runs an older Telos")
	}
	return warnings
}
