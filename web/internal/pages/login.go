package pages

import (
	"net"
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/web/internal/session"
)

// cookieName holds the port, because a browser shares its cookies among all the servers of a host.
func cookieName(r *http.Request) string {
	_, port, _ := net.SplitHostPort(r.Host)
	return "telos_session" + port
}

func (v *visit) setCookie(id string, age time.Duration) {
	http.SetCookie(v.w, &http.Cookie{
		Name: cookieName(v.r), Value: id, Path: Root, MaxAge: int(age.Seconds()), HttpOnly: true,
		SameSite: http.SameSiteLaxMode,
		Secure:   v.r.TLS != nil || v.r.Header.Get("X-Forwarded-Proto") == "https",
	})
}

func (v *visit) askToSignIn() error {
	switch {
	case v.live():
		return refuse(http.StatusUnauthorized, "", "the session has ended")
	case v.posted():
		return v.redirect(link("/login", "unsaved", "1"))
	case v.r.URL.RequestURI() == Root+"/":
		return v.redirect(link("/login"))
	}
	return v.redirect(link("/login", "next", v.r.URL.RequestURI()))
}

func loginPage(v *visit) error {
	if v.Form == nil {
		v.Form = v.r.URL.Query()
	}
	return v.render("login", nil)
}

func login(v *visit) error {
	if err := v.readForm(mostLoginBytes); err != nil {
		return err
	}
	// Editors put a byte order mark before a token, and it comes along when the token is copied.
	v.token = strings.Trim(v.r.PostForm.Get("token"), "\ufeff \t\r\n")
	var user restapi.Caller
	var err error = refuse(http.StatusBadRequest, "token", "enter a token")
	if v.token != "" {
		err = v.get(&user, "/v1/whoami")
	}
	if err == nil && !user.MayAudit() && !user.MayReserve() {
		err = refuse(http.StatusForbidden, "token", "a token with the scope %s has nothing to see in the console",
			user.Scope)
	}
	if err != nil {
		return v.showFormAgain(err, loginPage)
	}
	if old, err := v.r.Cookie(cookieName(v.r)); err == nil {
		v.server.sessions.End(old.Value)
	}
	v.setCookie(v.server.sessions.Open(v.token, time.Now()).ID, session.Lifetime)
	v.server.log.Info("signed in to the console", "token", user.Name, "from", v.r.RemoteAddr)
	return v.redirect(ownPage(v.Form.Get("next")))
}

// ownPage returns address if it is one of the console's, and otherwise the overview's.
func ownPage(address string) string {
	page, _, _ := strings.Cut(address, "?")
	if !strings.HasPrefix(page, Root+"/") || path.Clean(page) != strings.TrimSuffix(page, "/") ||
		strings.ContainsAny(page, `\%`) {
		return Root + "/"
	}
	return address
}

func logout(v *visit) error {
	v.server.sessions.End(v.Session.ID)
	v.setCookie("", -time.Second)
	return v.redirect(link("/login"))
}
