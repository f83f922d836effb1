package auditreport

import (
	"crypto/sha256"
	_ "embed" // the page
	"encoding/base64"
	"encoding/csv"
	"fmt"
	"html/template"
	"io"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/internal/shipped/textfile"
	"github.com/telos-mqtt/telos/policies"
)

var (
	//go:embed page.html
	pageSource string
	//go:embed page.css
	style string

	page = template.Must(template.New("").Funcs(template.FuncMap{
		"style": func() template.CSS { return template.CSS(style) },
		"when":  func(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05") },
	}).Parse(pageSource))
)

// ContentSecurityPolicy returns the header that lets the page have its own style, and nothing else.
func ContentSecurityPolicy() string {
	sum := sha256.Sum256([]byte(style))
	return "default-src 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'; frame-ancestors 'self'"
}

// WriteHTML writes r as a page that needs no other file.
func (r *Report) WriteHTML(w io.Writer) error { return page.Execute(w, r) }

// WriteCSV writes r as one table, whose first column says what each row is. No cell is one that a spreadsheet would run.
func (r *Report) WriteCSV(w io.Writer) error {
	out := csv.NewWriter(w)
	row := func(cells ...any) {
		texts := make([]string, len(cells))
		for i, cell := range cells {
			if at, ok := cell.(time.Time); !ok {
				texts[i] = textfile.SafeCell(fmt.Sprint(cell))
			} else if !at.IsZero() {
				texts[i] = at.Format(time.RFC3339)
			}
		}
		_ = out.Write(texts) // out keeps its first error
	}
	row("record", "purpose", "legal_basis", "topic", "client", "principal", "count", "first", "last", "detail")
	for _, filter := range r.Topics {
		row("report", "", "", filter, "", "", "", r.Since, r.Until, r.Title)
	}
	for _, warning := range r.Warnings {
		row("warning", "", "", "", "", "", "", "", "", warning)
	}
	for _, u := range r.Purposes {
		row("purpose", u.Purpose, u.LegalBasis, "", "", "", u.Delivered, "", "", u.Description)
		for _, to := range u.Recipients {
			row("recipient", u.Purpose, u.LegalBasis, "", to.Client, to.Principal, to.Count, to.First, to.Last, "")
		}
		for _, topic := range u.Topics {
			row("topic", u.Purpose, u.LegalBasis, topic, "", "", "", "", "", "")
		}
		for _, filter := range u.Reserved {
			row("reserved", u.Purpose, u.LegalBasis, filter, "", "", "", "", "", "")
		}
		if u.Denied > 0 {
			row("denied", u.Purpose, u.LegalBasis, "", "", "", u.Denied, "", "", "")
		}
		if u.MoreTopics || u.MoreReserved {
			row("caveat", u.Purpose, u.LegalBasis, "", "", "", "", "", "", "It has more topics than are listed.")
		}
	}
	for _, c := range r.Consent {
		row("consent", "", "", c.Filter, c.AuthorClient, c.Author, "", c.Time, "", fmt.Sprintf("revision %d: %s", c.Revision, c.Sentence()))
	}
	for _, e := range r.Erasures {
		row("erasure", "", "", e.Filter, "", e.Author, e.Notified, e.Time, "", fmt.Sprintf("erasure %d: %d of %d confirmed", e.ID, e.Confirmed, e.Notified))
	}
	for _, gap := range r.Gaps {
		row("gap", "", "", "", "", "", gap.Count, gap.First, gap.Last, gap.Detail)
	}
	for _, caveat := range r.Caveats {
		row("caveat", "", "", "", "", "", "", "", "", caveat)
	}
	changes, decisions := r.Checkpoint.Changes, r.Checkpoint.Decisions
	row("checkpoint", "", "", "", "", "", changes.Seq, "", changes.Time, "changes "+changes.Hash)
	row("checkpoint", "", "", "", "", "", decisions.Seq, "", decisions.Time, "decisions "+decisions.Hash)
	out.Flush()
	return out.Error()
}

// Sentence says what c did.
func (c ConsentChange) Sentence() string {
	switch c.Kind {
	case policies.Withdraw:
		return "withdrew consent to " + list(c.Purposes, "nothing") + c.remark()
	case policies.Lift:
		return "lifted the withdrawal of " + list(c.Purposes, "every purpose")
	case policies.Unreserve:
		return "removed the reservation"
	case policies.Clear:
		return "removed all reservations and withdrawals"
	default:
	}
	sentence := "allowed " + list(c.Allow, "nothing")
	if len(c.Prohibit) > 0 {
		sentence += "; prohibited " + list(c.Prohibit, "")
	}
	if !c.ExpiresAt.IsZero() {
		sentence += "; until " + c.ExpiresAt.UTC().Format(time.RFC3339)
	}
	return sentence + c.remark()
}

func (c ConsentChange) remark() string {
	if c.Note == "" {
		return ""
	}
	return " (" + c.Note + ")"
}

func list(purposes []policies.Purpose, none string) string {
	if len(purposes) == 0 {
		return none
	}
	names := make([]string, len(purposes))
	for i, p := range purposes {
		names[i] = string(p)
	}
	return strings.Join(names, ", ")
}
