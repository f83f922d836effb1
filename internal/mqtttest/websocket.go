package mqtttest

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"

	"github.com/gorilla/websocket"
)

// webSocket is the byte stream inside a WebSocket. Each Write is one frame.
type webSocket struct {
	net.Conn
	frames *websocket.Conn
	unread []byte
}

func dialWebSocket(url string, config *tls.Config) (net.Conn, error) {
	dialer := websocket.Dialer{Subprotocols: []string{"mqtt"}, TLSClientConfig: config, HandshakeTimeout: Patience}
	frames, response, err := dialer.Dial(url, nil)
	if err != nil {
		return nil, err
	}
	if err := response.Body.Close(); err != nil || frames.Subprotocol() != "mqtt" {
		return nil, errors.Join(err, frames.Close(), fmt.Errorf("%w: the subprotocol is not mqtt [MQTT-6.0.0-4]",
			ErrIllegal))
	}
	return &webSocket{Conn: frames.NetConn(), frames: frames}, nil
}

func (w *webSocket) Read(b []byte) (int, error) {
	for len(w.unread) == 0 {
		kind, data, err := w.frames.ReadMessage()
		if _, closed := errors.AsType[*websocket.CloseError](err); closed {
			return 0, io.EOF
		} else if err != nil {
			return 0, err
		}
		if kind != websocket.BinaryMessage {
			return 0, fmt.Errorf("%w: a text frame [MQTT-6.0.0-1]", ErrIllegal)
		}
		w.unread = data
	}
	n := copy(b, w.unread)
	w.unread = w.unread[n:]
	return n, nil
}

func (w *webSocket) Write(b []byte) (int, error) {
	if err := w.frames.WriteMessage(websocket.BinaryMessage, b); err != nil {
		return 0, err
	}
	return len(b), nil
}
