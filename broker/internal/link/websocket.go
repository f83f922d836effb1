package link

import (
	"errors"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/gorilla/websocket"
)

func (l *Listener) upgrade(handle func(*Link)) http.Handler {
	upgrader := &websocket.Upgrader{
		Subprotocols:    []string{"mqtt", "mqttv3.1"},
		CheckOrigin:     l.allowsOrigin,
		ReadBufferSize:  1 << 10,
		WriteBufferPool: &sync.Pool{},
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ws, err := upgrader.Upgrade(w, r, nil)
		if err != nil {
			l.options.Log.Info("WebSocket refused", "remote", r.RemoteAddr, "origin", r.Header.Get("Origin"),
				"cause", err)
			return
		}
		link, stream := newLink(ws.NetConn(), l.local), &frames{ws: ws}
		link.Reader, link.writer = stream, stream
		link.goodbye = func() {
			_ = ws.WriteControl(websocket.CloseMessage, websocket.FormatCloseMessage(websocket.CloseNormalClosure, ""),
				time.Now().Add(lingerTime))
		}
		// A client that does not read gets no pongs, which would pile up unsent.
		pong := ws.PingHandler()
		ws.SetPingHandler(func(data string) error {
			link.discountHeard()
			if link.Blocked() {
				return nil
			}
			return pong(data)
		})
		ws.SetPongHandler(func(string) error {
			link.discountHeard()
			return nil
		})
		go handle(link)
	})
}

// allowsOrigin keeps other sites' pages from reaching the broker through a
// visitor's browser. On loopback the host itself must be loopback too, since
// any site can make its own name resolve there.
func (l *Listener) allowsOrigin(r *http.Request) bool {
	origin := r.Header.Get("Origin")
	listed := func(allowed string) bool {
		return allowed == "*" || strings.EqualFold(strings.TrimSuffix(allowed, "/"), origin)
	}
	if origin == "" || slices.ContainsFunc(l.options.Origins, listed) {
		return true
	}
	page, err := url.Parse(origin)
	if err != nil {
		return false
	}
	if l.local {
		addr, _ := netip.ParseAddr(page.Hostname())
		return addr.IsLoopback() || page.Hostname() == "localhost"
	}
	return strings.EqualFold(page.Hostname(), (&url.URL{Host: r.Host}).Hostname())
}

// frames is the byte stream inside a WebSocket's binary messages, whose
// boundaries mean nothing to MQTT.
type frames struct {
	ws      *websocket.Conn
	message io.Reader
}

func (f *frames) Read(p []byte) (int, error) {
	for {
		if f.message == nil {
			kind, message, err := f.ws.NextReader()
			if err != nil {
				return 0, err
			}
			if kind != websocket.BinaryMessage {
				return 0, errors.New("MQTT over WebSocket must use binary frames")
			}
			f.message = message
		}
		n, err := f.message.Read(p)
		if errors.Is(err, io.EOF) {
			f.message, err = nil, nil
		}
		if n > 0 || err != nil {
			return n, err
		}
	}
}

func (f *frames) Write(p []byte) (int, error) {
	return len(p), f.ws.WriteMessage(websocket.BinaryMessage, p)
}
