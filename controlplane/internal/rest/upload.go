package rest

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
)

// drainTime is how long a client may go on sending a file that has been refused.
const drainTime = 30 * time.Second

// upload is the body of a request, held to a size and a time.
type upload struct {
	io.ReadCloser
	connection *http.ResponseController
	most       int64
	within     time.Duration
	begun      bool
	err        error // io.EOF, or a statusError
}

// openBody replaces the body of r with an upload, and returns that.
func openBody(w http.ResponseWriter, r *http.Request, most int64, within time.Duration) (io.Reader, error) {
	if r.Body == nil || r.Body == http.NoBody {
		return http.NoBody, nil
	}
	u := &upload{
		ReadCloser: http.MaxBytesReader(w, r.Body, most), connection: http.NewResponseController(w), most: most,
		within: within,
	}
	if r.ContentLength > most {
		return http.NoBody, u.tooLarge()
	}
	_ = u.connection.SetReadDeadline(time.Now().Add(within)) // a call from within the process has none
	r.Body = u
	return u, nil
}

func readBody(w http.ResponseWriter, r *http.Request, most int64, within time.Duration) ([]byte, error) {
	body, err := openBody(w, r, most, within)
	if err != nil {
		return nil, err
	}
	return io.ReadAll(body)
}

func (u *upload) Read(into []byte) (int, error) {
	if u.err != nil {
		return 0, u.err
	}
	n, err := u.ReadCloser.Read(into)
	u.begun = true
	switch _, over := errors.AsType[*http.MaxBytesError](err); {
	case over:
		u.err = u.tooLarge()
	case errors.Is(err, io.EOF):
		u.err = io.EOF
		_ = u.connection.SetReadDeadline(time.Time{})
	case err != nil:
		u.err = &statusError{
			http.StatusRequestTimeout, fmt.Sprintf("the body was cut short, or took more than %s", u.within),
		}
	}
	return n, u.err
}

func (u *upload) tooLarge() error {
	message := fmt.Sprintf("the body of this route is at most %d bytes (--max-http-body)", u.most)
	return &statusError{http.StatusRequestEntityTooLarge, message}
}

// blameBody prefers a fault in receiving a body to what its reader made of it.
func blameBody(r *http.Request, err error) error {
	if u, ok := r.Body.(*upload); ok && u.err != nil && !errors.Is(u.err, io.EOF) {
		return u.err
	}
	return err
}

// sendProblem sends a problem. If a file is still arriving, it then takes the rest and drops it:
// many clients read no answer until they have sent all, and would see only a broken connection.
func sendProblem(w http.ResponseWriter, r *http.Request, p restapi.Problem) {
	const mediaType = "application/problem+json"
	u, ok := r.Body.(*upload)
	if !ok || !u.begun || u.err != nil {
		sendJSON(w, p.Status, mediaType, p)
		return
	}
	answer, _ := json.Marshal(p) // strings and numbers always marshal
	// With its length given, the answer is whole for the client before the handler ends.
	w.Header().Set("Content-Length", strconv.Itoa(len(answer)+1))
	w.Header().Set("Connection", "close")
	begin(w, p.Status, mediaType)
	_, _ = w.Write(append(answer, '\n')) // these fail only if the client has gone
	_ = u.connection.Flush()
	_ = u.connection.SetReadDeadline(time.Now().Add(drainTime))
	_, _ = io.Copy(io.Discard, u)
}
