package pages

import (
	"crypto/subtle"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/web/internal/session"
)

// Root is the path under which all pages are.
const Root = "/console"

const (
	contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
	mostFormBytes  = 8 << 20
	mostLoginBytes = 16 << 10
	formTime       = 30 * time.Second
	pageSize       = "50"
	// liveHeader asks for only the part of a page that keeps changing.
	liveHeader = "Telos-Live"
)

type server struct {
	api      http.Handler
	log      *slog.Logger
	sessions session.Store
	mux      *http.ServeMux
}

// handler answers a request of someone who is signed in.
type handler func(*visit) error

// visit is one request. Its exported fields and methods are for the templates.
type visit struct {
	User    restapi.Caller
	Session session.Session
	Form    url.Values // the query and what was posted
	Notice  *session.Notice
	Problem *restapi.Problem // why the form was refused
	Preview *restapi.Result  // what the form would do
	Data    any

	server *server
	w      http.ResponseWriter
	r      *http.Request
	token  string // that the API is called with
}

// New returns the handler of everything under Root.
func New(rest http.Handler, log *slog.Logger) http.Handler {
	s := &server{api: rest, log: log, mux: http.NewServeMux()}
	s.mux.HandleFunc("GET "+Root+"/static/{name}", serveAsset)
	s.mux.HandleFunc("GET "+Root+"/login", s.open(loginPage))
	s.mux.HandleFunc("POST "+Root+"/login", s.open(login))
	for pattern, handle := range routes() {
		method, path, _ := strings.Cut(pattern, " ")
		s.mux.HandleFunc(method+" "+Root+path, s.guarded(handle))
	}
	s.mux.HandleFunc(Root+"/", s.guarded(func(*visit) error {
		return refuse(http.StatusNotFound, "", "there is no such page")
	}))

	origins := http.NewCrossOriginProtection()
	origins.SetDenyHandler(s.open(func(*visit) error {
		return refuse(http.StatusForbidden, "", "this form was sent from another site, so nothing was done")
	}))
	checked := origins.Handler(s.mux)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", contentPolicy)
		h.Set("Cross-Origin-Opener-Policy", "same-origin")
		h.Set("Referrer-Policy", "same-origin")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cache-Control", "no-store")
		checked.ServeHTTP(w, r)
	})
}

// open serves handle to anyone, and turns its error into a page.
func (s *server) open(handle handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		v := &visit{server: s, w: w, r: r}
		if err := handle(v); err != nil {
			v.fail(err)
		}
	}
}

// guarded serves handle to those who are signed in. The API is asked about the
// token each time, so that one that is revoked or expired ends its sessions.
func (s *server) guarded(handle handler) http.HandlerFunc {
	return s.open(func(v *visit) error {
		var known bool
		if cookie, err := v.r.Cookie(cookieName(v.r)); err == nil {
			v.Session, known = s.sessions.Use(cookie.Value, time.Now())
		}
		if !known {
			return v.askToSignIn()
		}
		v.token = v.Session.Token
		if err := v.get(&v.User, "/v1/whoami"); statusOf(err) == http.StatusUnauthorized {
			s.sessions.End(v.Session.ID)
			return v.askToSignIn()
		} else if err != nil {
			return err
		}
		if err := v.readForm(mostFormBytes); err != nil {
			return err
		}
		sent := []byte(v.r.PostForm.Get("csrf"))
		if v.posted() && subtle.ConstantTimeCompare(sent, []byte(v.Session.CSRF)) != 1 {
			return refuse(http.StatusForbidden, "",
				"this form is not from your present session, so nothing was done; open its page again")
		}
		return handle(v)
	})
}

func (v *visit) posted() bool { return v.r.Method == http.MethodPost }

func (v *visit) live() bool { return v.r.Header.Get(liveHeader) != "" }

func (v *visit) readForm(most int64) error {
	connection := http.NewResponseController(v.w)
	_ = connection.SetReadDeadline(time.Now().Add(formTime)) // a writer without deadlines has no slow peer
	v.r.Body = http.MaxBytesReader(v.w, v.r.Body, most)
	err := v.r.ParseForm()
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return refuse(http.StatusRequestEntityTooLarge, "", "this form is at most %d bytes", most)
	} else if err != nil {
		return refuse(http.StatusBadRequest, "", "the form or the address is malformed")
	}
	_ = connection.SetReadDeadline(time.Time{})
	v.Form = v.r.Form
	return nil
}

func (v *visit) redirect(to string) error {
	http.Redirect(v.w, v.r, to, http.StatusSeeOther)
	return nil
}

// fail shows an error in place of a page.
func (v *visit) fail(err error) {
	problem, safe := errors.AsType[*restapi.Problem](err)
	if !safe {
		v.server.log.Error("a console page failed", "path", v.r.URL.Path, "error", err)
		problem = refuse(http.StatusInternalServerError, "",
			"something went wrong in the server; its log has the cause")
	}
	v.Problem = problem
	if v.live() || v.render("error", http.StatusText(problem.Status)) != nil {
		http.Error(v.w, problem.Detail, problem.Status)
	}
}

// keepRefusal keeps a refusal of what the user typed, to be shown above the form, and returns any other error.
func (v *visit) keepRefusal(err error) error {
	if problem, ok := errors.AsType[*restapi.Problem](err); ok &&
		(v.posted() || problem.Status == http.StatusBadRequest) {
		v.Problem = problem
		return nil
	}
	return err
}

func refuse(status int, field, format string, args ...any) *restapi.Problem {
	return &restapi.Problem{Status: status, Field: field, Detail: fmt.Sprintf(format, args...)}
}

// statusOf returns the status of a refusal, and 0 for anything else.
func statusOf(err error) int {
	if problem, ok := errors.AsType[*restapi.Problem](err); ok {
		return problem.Status
	}
	return 0
}
