package rest

import (
	"cmp"
	"context"
	"net/http"
	"reflect"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/audit"
	"github.com/telos-mqtt/telos/controlplane/internal/auditreport"
	"github.com/telos-mqtt/telos/policies"
)

// outcomeHeader holds a report's outcome, so that a client need not read any format to learn it.
const outcomeHeader = "Telos-Outcome"

// reportFormat is how a request asks for a format.
type reportFormat struct {
	Format string `json:"-" query:"format" doc:"json, csv or html. Left out, the Accept header decides."`
}

type reportQuery struct {
	auditreport.Scope
	reportFormat
}

type withdrawalQuery struct {
	auditreport.Question
	reportFormat
}

func reportRoutes(s *server) {
	type drawer func(context.Context, *audit.Trail, auditreport.Scope) (auditreport.Document, error)
	usage := func(rt route, drawUp drawer) {
		serve(s, rt, reportOf[auditreport.Report](), func(c call, q reportQuery) error {
			return s.sendReport(c, q.Format, func() (auditreport.Document, error) {
				return drawUp(c.Context(), s.Audit, q.Scope)
			})
		})
	}
	usage(route{"reportAccess", get, "/v1/reports/access",
		"Report recipients by purpose and the history of consent (Art. 15)", auditors}, auditreport.Access)
	usage(route{"reportProcessing", get, "/v1/reports/processing",
		"Report purposes, legal bases, topics and recipients (Art. 30)", auditors}, auditreport.Processing)
	serve(s, route{"reportWithdrawal", get, "/v1/reports/withdrawal", "Prove that a withdrawal held", auditors},
		reportOf[auditreport.WithdrawalReport](), func(c call, q withdrawalQuery) error {
			return s.sendReport(c, q.Format, func() (auditreport.Document, error) {
				return auditreport.Withdrawal(c.Context(), s.Audit, q.Question)
			})
		})
}

func reportOf[T any]() map[string]reflect.Type {
	return map[string]reflect.Type{"application/json": reflect.TypeFor[T](), "text/csv": nil, "text/html": nil}
}

// chooseFormat returns the format that is asked for, with its media type.
func chooseFormat(asked, accept string) (auditreport.Format, string, error) {
	for _, offered := range []string{"html", "csv"} {
		if asked == "" && strings.Contains(accept, "text/"+offered) {
			asked = offered
		}
	}
	switch format := cmp.Or(auditreport.Format(strings.ToLower(asked)), auditreport.JSON); format {
	case auditreport.JSON:
		return format, "application/json", nil
	case auditreport.CSV, auditreport.HTML:
		return format, "text/" + string(format) + "; charset=utf-8", nil
	default:
		return "", "", policies.Refuse(policies.Invalid, "format must be json, csv or html").At("format")
	}
}

func (s *server) sendReport(c call, asked string, drawUp func() (auditreport.Document, error)) error {
	format, mediaType, err := chooseFormat(asked, c.Header.Get("Accept"))
	if err != nil {
		return err
	}
	report, err := drawUp()
	if err != nil {
		return err
	}
	defer report.Close()
	warnInHeader(c, report.Alerts())
	c.w.Header().Set(outcomeHeader, string(report.Outcome()))
	if format == auditreport.HTML {
		c.w.Header().Set("Content-Security-Policy", auditreport.ContentSecurityPolicy())
	}
	err = auditreport.Write(&streamedResponse{w: c.w, contentType: mediaType}, report, format)
	if err != nil {
		s.Log.Warn("a report broke off", "path", c.URL.Path, "error", err)
		panic(http.ErrAbortHandler) // so that half a report cannot pass for the whole
	}
	return nil
}
