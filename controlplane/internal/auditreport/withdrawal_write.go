package auditreport

import (
	"fmt"
	"io"

	"github.com/telos-mqtt/telos/controlplane/internal/store"
)

func (p *proof) writeHTML(w io.Writer) error { return writePage(w, "withdrawal.html", p, p.draft) }

func (p *proof) writeJSON(w *jsonWriter) {
	w.open(p.Finding)
	writeValues(w, "deliveries", p.Deliveries())
	writeValues(w, "denials", p.Denials())
	writeArray(w, "consent", keptAsJSON(p.consent), w.text)
	w.end(p.draft)
}

func (p *proof) writeCSV(w *csvWriter) {
	w.write(line{record: "report", purpose: p.Purpose, topic: string(p.Topic), last: p.Until, detail: p.Title})
	w.write(line{record: "outcome", detail: string(p.Result)})
	w.write(line{record: "summary", detail: p.Summary})
	w.sentences("limit", p.Limits)
	w.sentences("warning", p.Warnings)
	if p.Withdrawal != nil {
		w.change("withdrawal", p.Withdrawal)
	}
	if p.Ended != nil {
		w.change("ended", p.Ended)
	}
	if d := p.LastBefore; d != nil {
		w.write(line{
			record: "last_delivery_before", purpose: d.Purpose, topic: d.Topic, count: &d.Count,
			party: store.Party{Client: d.Client, Principal: d.Principal}, first: d.First, last: d.Last,
			detail: fmt.Sprintf("row %d, revision %d, for %s", d.Seq, d.Revision, inWords(d.Purposes(), "")),
		})
	}
	writeTraffic := func(record string, t Traffic) {
		w.write(line{
			record: record, purpose: t.Purpose, party: t.Party, count: &t.Count, first: t.First, last: t.Last,
			detail: string(t.Reason),
		})
	}
	for t := range p.Deliveries().All {
		writeTraffic("delivered_"+string(t.Standing), t)
	}
	for t := range p.Denials().All {
		writeTraffic("denied", t)
	}
	for _, s := range p.Stopped {
		w.write(line{
			record: s.State, purpose: s.Purpose, topic: string(s.Filter), party: s.Party, first: s.Time,
			detail: fmt.Sprintf("revision %d", s.Revision),
		})
	}
	for c := range p.Consent().All {
		w.change("consent", &c)
	}
	w.end(p.draft)
}
