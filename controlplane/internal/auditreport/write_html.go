package auditreport

import (
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"html/template"
	"io"
	"time"
)

var (
	//go:embed pages/*.html
	pageFiles embed.FS
	//go:embed pages/page.css
	style string

	pages = template.Must(template.New("").Funcs(template.FuncMap{
		"style": func() template.CSS { return template.CSS(style) },
		"when":  func(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05") },
	}).ParseFS(pageFiles, "pages/*.html"))
)

// ContentSecurityPolicy returns the header that lets the page have its own style, and nothing else.
func ContentSecurityPolicy() string {
	sum := sha256.Sum256([]byte(style))
	return "default-src 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) +
		"'; frame-ancestors 'self'"
}

// writePage writes one that needs no other file. It shows a warning at its top until its footer has come.
func writePage(w io.Writer, name string, report any, d *draft) error {
	err := pages.ExecuteTemplate(w, name, report)
	switch {
	case err != nil:
		return err
	case d.failure() != nil:
		return pages.ExecuteTemplate(w, "broken off", brokenOff)
	}
	return pages.ExecuteTemplate(w, "footer", d.Checkpoint)
}
