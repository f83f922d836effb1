package policies

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"unicode/utf8"
)

// MaxNoteBytes limits the note on a reservation or a withdrawal.
const MaxNoteBytes = 4096

// Check refuses a change that is incomplete, passes a limit or, with
// DeclaredOnly, names an undeclared purpose. Its filter and purposes must have
// come from ParseFilter and ParsePurpose. Rights are not its concern.
func (s *Snapshot) Check(c Change, limits Limits) error {
	switch c.Kind {
	case Reserve:
		return cmp.Or(checkNote(c.Note), s.checkReservation(c, limits))
	case Withdraw:
		return cmp.Or(checkNote(c.Note), s.checkWithdrawal(c, limits))
	case Presubscribe:
		if c.Purpose == "" || c.Purpose == AnyPurpose {
			return Refuse(Invalid, `a presubscription needs one purpose, and not "*"`).At("purpose")
		}
		return cmp.Or(blame("client", checkText("client id", c.Client)), blame("filter", checkPlain(c.Filter, limits)),
			blame("purpose", s.CheckDeclared(c.Purpose)))
	case SetSetting:
		_, err := s.settings.With(c.Key, c.Value)
		return blame(c.Key, err)
	case PutPrincipal:
		return blame("name", checkText("principal name", c.Principal))
	default:
		return nil
	}
}

func checkNote(note string) error {
	if len(note) > MaxNoteBytes || !utf8.ValidString(note) || strings.ContainsRune(note, 0) {
		return Refuse(Invalid, "a note must be UTF-8 without NUL, and at most %d bytes", MaxNoteBytes).At("note")
	}
	return nil
}

func (s *Snapshot) checkReservation(c Change, limits Limits) error {
	return cmp.Or(blame("filter", checkPlain(c.Filter, limits)),
		blame("allow", limits.CheckPurposes(len(c.Allow)+len(c.Prohibit))),
		blame("allow", s.CheckDeclared(c.Allow...)), blame("prohibit", s.CheckDeclared(c.Prohibit...)))
}

// checkWithdrawal accepts undeclared purposes, and accepts "*" even when the list is at its limit, so that consent can
// always be withdrawn.
func (s *Snapshot) checkWithdrawal(c Change, limits Limits) error {
	if len(c.Purposes) == 0 {
		return Refuse(Invalid, `a withdrawal must name at least one purpose; "*" withdraws all`).At("purposes")
	}
	if err := cmp.Or(blame("filter", checkPlain(c.Filter, limits)),
		blame("purposes", limits.CheckPurposes(len(c.Purposes)))); err != nil {
		return err
	}
	was, _ := s.Withdrawal(c.Filter)
	total := len(was.after(&c, 0).Purposes)
	if total == len(was.Purposes) || slices.Equal(c.Purposes, []Purpose{AnyPurpose}) {
		return nil
	}
	if err := limits.CheckPurposes(total); err != nil {
		return Refuse(Invalid, `with those already withdrawn on %s, %v; withdraw "*" instead`, quote(c.Filter), err).
			At("purposes")
	}
	return nil
}

// checkPlain refuses a filter that could never apply to anything.
func checkPlain(filter Filter, limits Limits) error {
	if strings.HasPrefix(string(filter), "$share/") {
		return Refuse(Invalid, "filter %s names a shared group; leave out $share/<group>/ and it applies to shared "+
			"subscriptions too", quote(filter))
	}
	return limits.CheckDepth(string(filter))
}

// CheckDeclared refuses an undeclared purpose if the settings say DeclaredOnly.
func (s *Snapshot) CheckDeclared(purposes ...Purpose) error {
	if s.settings.DeclaredOnly {
		if undeclared := s.Undeclared(purposes...); len(undeclared) > 0 {
			return Refuse(Invalid, "%s (--declared-only)", undeclared[0])
		}
	}
	return nil
}

func blame(field string, err error) error {
	if refusal, ok := errors.AsType[*Refusal](err); ok {
		return refusal.At(field)
	}
	return err
}
