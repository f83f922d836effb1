package auditreport

import (
	"fmt"
	"io"
)

func (u *usage) writeHTML(w io.Writer) error { return writePage(w, "usage.html", u, u.draft) }

func (u *usage) writeJSON(w *jsonWriter) {
	w.open(u.Heading)
	writeArray(w, "purposes", u.Purposes(), func(use listedUse) {
		w.open(use.UseHeading)
		writeValues(w, "topics", use.Topics)
		if use.Reserved.Any {
			writeValues(w, "reserved", use.Reserved)
		}
		writeValues(w, "recipients", use.Recipients)
		w.text("}")
	})
	if u.isAccess {
		writeArray(w, "consent", keptAsJSON(u.consent), w.text)
		writeValues(w, "erasures", u.Erasures())
	}
	w.end(u.draft)
}

func (u *usage) writeCSV(w *csvWriter) {
	for _, filter := range u.Topics {
		w.write(line{record: "report", topic: string(filter), first: u.Since, last: u.Until, detail: u.Title})
	}
	w.sentences("warning", u.Warnings)
	for use := range u.Purposes().All {
		write := func(l line) {
			l.purpose, l.basis = use.Purpose, use.LegalBasis
			w.write(l)
		}
		write(line{record: "purpose", count: &use.Delivered, detail: use.Description})
		for to := range use.Recipients.All {
			write(line{record: "recipient", party: to.Party, count: &to.Count, first: to.First, last: to.Last})
		}
		for topic := range use.Topics.All {
			write(line{record: "topic", topic: topic})
		}
		for filter := range use.Reserved.All {
			write(line{record: "reserved", topic: filter})
		}
		if use.Denied > 0 {
			write(line{record: "denied", count: &use.Denied})
		}
	}
	for c := range u.Consent().All {
		w.change("consent", &c)
	}
	for e := range u.Erasures().All {
		l := line{record: "erasure", topic: string(e.Filter), count: new(uint64(e.Notified)), first: e.Time}
		l.party.Principal = e.Author
		l.detail = fmt.Sprintf("erasure %d: %d of %d confirmed", e.ID, e.Confirmed, e.Notified)
		w.write(l)
	}
	w.end(u.draft)
}
