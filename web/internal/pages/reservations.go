package pages

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
	"github.com/telos-mqtt/telos/policies"
)

// searchOrOverlap narrows a list by the search box. If the text has a wildcard, or the user searches by topic, it
// finds the filters that share a topic with the text. Otherwise it finds the items that contain the text.
func (v *visit) searchOrOverlap() []string {
	text := strings.TrimSpace(v.Form.Get("search"))
	if _, err := policies.ParseFilter(text); v.Has("by", "topic") || err == nil && strings.ContainsAny(text, "+#") {
		return []string{"overlaps", text}
	}
	return []string{"search", text}
}

func reservationsPage(v *visit) error {
	return showList[restapi.ReservationView](v, "reservations", "/v1/reservations",
		restclient.Query(append(v.searchOrOverlap(), "warnings", "true")...))
}

func exportReservations(v *visit) error {
	return v.relay(restclient.Request{Path: "/v1/reservations/export", Query: restclient.Query("format", "csv")},
		"reservations.csv")
}

func withdrawalsPage(v *visit) error {
	return showList[policies.Withdrawal](v, "withdrawals", "/v1/withdrawals", restclient.Query(v.searchOrOverlap()...))
}

func unreservedPage(v *visit) error {
	var list restapi.Page[policies.Sighting]
	var settings policies.Settings
	if err := cmp.Or(v.get(&list, "/v1/unreserved"), v.get(&settings, "/v1/settings")); err != nil {
		return err
	}
	return v.render("unreserved", object{"Items": list.Items, "Strict": settings.Strict})
}

// fitsInQuery reports whether a query parameter can name filter. In a query the API reads a level HASH or PLUS as a
// wildcard, and refuses a level that is one blank.
func fitsInQuery(filter string) bool {
	return policies.Unescape(filter, "HASH", "PLUS") == filter && !slices.Contains(strings.Split(filter, "/"), " ")
}

// onFilter returns the item of a list that is on exactly filter, or nil.
func onFilter[T any](v *visit, route, filter string, of func(T) policies.Filter, query ...string) (*T, error) {
	by := "filter"
	if !fitsInQuery(filter) {
		by = "search"
	}
	var list restapi.Page[T]
	err := v.get(&list, route, append(query, by, filter)...)
	if i := slices.IndexFunc(list.Items, func(item T) bool { return string(of(item)) == filter }); i >= 0 {
		return &list.Items[i], nil
	}
	return nil, err
}

func (v *visit) reservation(filter string) (*restapi.ReservationView, error) {
	return onFilter(v, "/v1/reservations", filter, func(r restapi.ReservationView) policies.Filter { return r.Filter },
		"warnings", "true")
}

// filterView is everything that affects one filter.
type filterView struct {
	Filter      string
	Reservation *restapi.ReservationView
	Withdrawal  *policies.Withdrawal
	Others      restapi.Page[restapi.ReservationView]
	Withdrawn   restapi.Page[policies.Withdrawal] // on other filters
	History     restapi.Page[restapi.ChangeView]
}

func filterPage(v *visit) error {
	f := filterView{Filter: v.Form.Get("filter")}
	if f.Filter == "" {
		return v.redirect(link("/reservations"))
	}
	var failed [5]error
	f.Reservation, failed[0] = v.reservation(f.Filter)
	f.Withdrawal, failed[1] = onFilter(v, "/v1/withdrawals", f.Filter, func(w policies.Withdrawal) policies.Filter {
		return w.Filter
	})
	if fitsInQuery(f.Filter) {
		failed[2] = v.get(&f.Others, "/v1/reservations", "overlaps", f.Filter, "limit", "11")
		failed[3] = v.get(&f.Withdrawn, "/v1/withdrawals", "overlaps", f.Filter, "limit", "11")
		if v.User.MayAudit() {
			f.History, failed[4] = readList[restapi.ChangeView](v, "/v1/changes", restclient.Query("filter", f.Filter,
				"order", "newest"))
		}
	}
	if err := cmp.Or(failed[:]...); err != nil {
		return err
	}
	f.Others.Items = slices.DeleteFunc(f.Others.Items, func(r restapi.ReservationView) bool {
		return string(r.Filter) == f.Filter
	})
	f.Withdrawn.Items = slices.DeleteFunc(f.Withdrawn.Items, func(w policies.Withdrawal) bool {
		return string(w.Filter) == f.Filter
	})
	return v.render("filter", f)
}

func reservePage(v *visit) error {
	if err := v.requireScope(v.User.MayReserve()); err != nil {
		return err
	}
	if filter := v.Form.Get("filter"); !v.posted() && filter != "" {
		r, err := v.reservation(filter)
		if err := v.keepRefusal(err); err != nil {
			return err
		}
		if r != nil {
			v.fillFormFrom(r.Reservation)
		}
	}
	rows, err := v.choices("allow", "prohibit")
	if err != nil {
		return err
	}
	return v.render("reserve", rows)
}

func (v *visit) fillFormFrom(r policies.Reservation) {
	v.Form = restclient.Query("filter", string(r.Filter), "note", r.Note, "revision", fmt.Sprint(r.Revision))
	for _, p := range r.Allow {
		v.Form.Add("allow", string(p))
	}
	for _, p := range r.Prohibit {
		v.Form.Add("prohibit", string(p))
	}
	if !r.ExpiresAt.IsZero() {
		v.Form.Set("expires_at", r.ExpiresAt.UTC().Format(inputTime))
	}
}

// typedFilter returns the form's filter. It asks once if the filter begins or ends with a blank. A blank pasted by
// mistake would reserve topics that nobody uses, and leave the intended ones open.
func (v *visit) typedFilter() (string, error) {
	filter := v.Form.Get("filter")
	if strings.TrimSpace(filter) != filter && !v.Has("exact", filter) && v.Form.Get("revision") == "" {
		v.Form.Set("exact", filter)
		return "", refuse(http.StatusBadRequest, "filter",
			"the filter %.120q begins or ends with a blank, which counts in MQTT; remove it, or send the form again "+
				"if it is meant", filter)
	}
	return filter, nil
}

func reserve(v *visit) (change, error) {
	filter, badFilter := v.typedFilter()
	expires, badExpiry := v.timeField("expires_at")
	if err := cmp.Or(badFilter, badExpiry); err != nil {
		return change{}, err
	}
	body := object{
		"filter": filter, "allow": v.formList("allow"), "prohibit": v.formList("prohibit"), "note": v.Form.Get("note"),
	}
	if expires != nil {
		body["expires_at"] = expires
	}
	c := change{
		Request: restclient.Request{
			Method: http.MethodPut, Path: "/v1/reservations", Body: body, IfMatch: v.Form.Get("revision"),
		},
		done: "The reservation was saved.", then: link("/reservations/filter", "filter", filter),
	}
	if c.IfMatch != "" || filter == "" {
		return c, nil
	}
	existing, err := v.reservation(filter)
	if existing != nil {
		c.review = &review{
			Question: "Replace the reservation?", Subject: filter, Button: "Replace it",
			Consequence: "This filter is reserved already. What that reservation allows and prohibits gives way to " +
				"what you entered.",
		}
	}
	return c, err
}

func unreserve(v *visit) (change, error) {
	filter := v.Form.Get("filter")
	return change{
		Request: restclient.Request{
			Method: http.MethodDelete, Path: "/v1/reservations", Body: object{"filter": filter},
			IfMatch: v.Form.Get("revision"),
		},
		review: &review{
			Question: "Remove the reservation?", Subject: filter, Button: "Remove it",
			Consequence: "Removing a reservation can open its topics: unless strict mode is on, those that nothing " +
				"else covers go to any subscriber. To stop delivery, withdraw consent instead.",
		},
		done: "The reservation was removed.", then: link("/reservations/filter", "filter", filter),
	}, nil
}

func withdrawPage(v *visit) error {
	rows, err := v.choices("purposes")
	if err := cmp.Or(v.requireScope(v.User.MayReserve()), err); err != nil {
		return err
	}
	return v.render("withdraw", rows)
}

func withdraw(v *visit) (change, error) {
	filter, err := v.typedFilter()
	body := object{"filter": filter, "purposes": v.formList("purposes"), "note": v.Form.Get("note")}
	return change{
		Request: restclient.Request{Method: http.MethodPost, Path: "/v1/withdrawals", Body: body},
		done:    "Consent was withdrawn.", then: link("/reservations/filter", "filter", filter),
	}, err
}

func lift(v *visit) (change, error) {
	filter := v.Form.Get("filter")
	return change{
		Request: restclient.Request{
			Method: http.MethodDelete, Path: "/v1/withdrawals", Body: object{"filter": filter},
			IfMatch: v.Form.Get("revision"),
		},
		review: &review{
			Question: "Lift the withdrawal?", Subject: filter, Button: "Lift it",
			Consequence: "Messages flow again for the withdrawn purposes, as far as the reservations allow them. Do " +
				"this only if consent was given anew.",
		},
		done: "The withdrawal was lifted.", then: link("/reservations/filter", "filter", filter),
	}, nil
}
