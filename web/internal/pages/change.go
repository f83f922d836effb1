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
	review *review // if set, the user is asked to confirm first
	done   string  // the notice after the change
	then   string  // the page that follows
}

// review asks whether a change that is hard to take back should be made.
type review struct {
	Question, Subject, Consequence, Button string
	Cancel                                 string
	Fields                                 url.Values // the form, to be sent again
}

// submit returns the handler of a form. read turns the form into a change, which the handler then makes. If the user
// asks for a preview, or the change is refused, the handler shows page again. For a form that is only a button page is
// nil, and a refusal is shown on the page that would have followed the change.
func submit(read func(*visit) (change, error), page handler) handler {
	return func(v *visit) error {
		c, err := read(v)
		previewing, page := page != nil && v.Form.Has("preview"), page
		if page == nil {
			page = func(v *visit) error {
				return v.finish(cmp.Or(c.then, link("/")), session.Notice{
					Text: sentence(v.Problem.Detail), Refused: true,
				})
			}
		}
		if err != nil {
			return v.showFormAgain(err, page)
		}
		asking := c.review != nil && !v.Form.Has("confirmed")
		if previewing || asking {
			c.Query = restclient.Query("dry_run", "true")
		}
		var result restapi.Result
		if err := v.call(c.Request, &result); err != nil {
			return v.showFormAgain(err, page)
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

// showFormAgain shows a form as it was sent, with the reason that it was refused.
func (v *visit) showFormAgain(err error, page handler) error {
	if err := v.keepRefusal(err); err != nil {
		return err
	}
	if v.Problem.Status == http.StatusPreconditionFailed {
		v.Problem.Detail = "someone changed this after you opened it, so nothing was saved; look at their change, " +
			"then try again"
	}
	return page(v)
}

func (v *visit) finish(then string, notice session.Notice) error {
	v.server.sessions.SwapNotice(v.Session.ID, &notice)
	return v.redirect(then)
}

// requireScope refuses a form's page to those whose token could not send it.
func (v *visit) requireScope(may bool) error {
	if !may {
		return refuse(http.StatusForbidden, "", "a token with the scope %s may not do this", v.User.Scope)
	}
	return nil
}

// object is a JSON body.
type object = map[string]any

// inputTime is how a datetime-local input writes a time. The console's times are in UTC.
const inputTime = "2006-01-02T15:04:05"

// timeField reads the time in a field, or nil if it is empty.
func (v *visit) timeField(name string) (*time.Time, error) {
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

// formList returns what is ticked under name, and what is typed, with commas between, under name_more.
func (v *visit) formList(name string) []string {
	return append(splitList(v.Form.Get(name+"_more"), ","), v.Form[name]...)
}

// splitList splits a typed list, and never returns nil.
func splitList(text, separator string) []string {
	found := []string{}
	for item := range strings.SplitSeq(text, separator) {
		item = strings.TrimSpace(item)
		if item != "" {
			found = append(found, item)
		}
	}
	return found
}
