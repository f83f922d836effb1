package pages

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
	"github.com/telos-mqtt/telos/web/internal/session"
)

// change is the write that a form asks for.
type change struct {
	restclient.Request
	review *review // if set, it is put to the user first
	done   string
	then   string // the page that follows
}

// review asks whether a change that is hard to take back should be made.
type review struct {
	Question, Subject, Consequence, Button string
	Cancel                                 string
	Fields                                 url.Values // the form, to be sent again
}

// submit returns the handler of a form. It makes the change that read finds in
// the form; or, asked for a preview or refused, shows the form's page again.
// A form that is only a button has no page, and leads on to the change's own.
func submit(read func(*visit) (change, error), page handler) handler {
	return func(v *visit) error {
		c, err := read(v)
		previewing, page := page != nil && v.Form.Has("preview"), page
		if page == nil {
			page = func(v *visit) error {
				return v.finish(cmp.Or(c.then, link("/")), session.Notice{Text: sentence(v.Problem.Detail), Refused: true})
			}
		}
		if err != nil {
			return v.again(err, page)
		}
		asking := c.review != nil && !v.Form.Has("confirmed")
		if previewing || asking {
			c.Query = restclient.Query("dry_run", "true")
		}
		var result restapi.Result
		if err := v.call(c.Request, &result); err != nil {
			return v.again(err, page)
		}
		switch {
		case previewing:
			v.Preview = &result
			return page(v)
		case asking:
			v.Preview, c.review.Cancel, c.review.Fields = &result, c.then, maps.Clone(v.Form)
			return v.render("review", c.review)
		}
		text := fmt.Sprintf("%s Revision %d is in force.", c.done, result.Revision)
		return v.finish(c.then, session.Notice{Text: text, Warnings: result.Warnings, Secret: result.Token})
	}
}

// again shows a form as it was sent, with the reason that it was refused.
func (v *visit) again(err error, page handler) error {
	if err := v.shown(err); err != nil {
		return err
	}
	if v.Problem.Status == http.StatusPreconditionFailed {
		v.Problem.Detail = "someone changed this after you opened it, so nothing was saved; look at their change, then try again"
	}
	return page(v)
}

func (v *visit) finish(then string, notice session.Notice) error {
	v.server.sessions.SwapNotice(v.Session.ID, &notice)
	return v.redirect(then)
}

// need refuses a form's page to those whose token could not send it.
func (v *visit) need(may bool) error {
	if !may {
		return refuse(http.StatusForbidden, "", "a token with the scope %s may not do this", v.User.Scope)
	}
	return nil
}

// object is a JSON body.
type object = map[string]any

// inputTime is how a datetime-local input writes a time. The console's times are in UTC.
const inputTime = "2006-01-02T15:04:05"

// moment reads the time in a field, or nil if it is empty.
func (v *visit) moment(name string) (*time.Time, error) {
	text := v.Form.Get(name)
	if text == "" {
		return nil, nil
	}
	for _, layout := range []string{inputTime, "2006-01-02T15:04", time.DateOnly, time.RFC3339} {
		if t, err := time.Parse(layout, text); err == nil {
			return &t, nil
		}
	}
	return nil, refuse(http.StatusBadRequest, name, "%.60q is not a time such as 2030-01-31T12:00", text)
}

// picked returns what is ticked under name, and what is typed, with commas between, under name_more.
func (v *visit) picked(name string) []string {
	return append(items(v.Form.Get(name+"_more"), ","), v.Form[name]...)
}

// items splits a typed list, and never returns nil.
func items(text, separator string) []string {
	found := []string{}
	for item := range strings.SplitSeq(text, separator) {
		if item = strings.TrimSpace(item); item != "" {
			found = append(found, item)
		}
	}
	return found
}
