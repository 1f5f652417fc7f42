package gateway

import (
	"bufio"
	"maps"
	"net"
	"net/http"

	"github.com/walrust-go/walrust/internal/http/route"
)

// serve has the application answer r. After errDeclined nothing has been sent to w.
func (g *Gateway) serve(w http.ResponseWriter, r *http.Request, write bool) error {
	before := w.Header().Clone()
	out := &response{ResponseWriter: w, beforeHeaders: func() {
		if !write {
			return
		}
		if bookmark := g.view.Bookmark(); bookmark != "" {
			w.Header().Set(route.BookmarkHeader, bookmark)
			http.SetCookie(w, &http.Cookie{Name: cookieName, Value: bookmark, Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode})
		}
	}}
	g.next.ServeHTTP(out, r)
	if r.MultipartForm != nil { // the server does this only for its own copy of the request
		_ = r.MultipartForm.RemoveAll()
	}
	out.begin()
	if !out.declined {
		return nil
	}
	clear(w.Header())
	maps.Copy(w.Header(), before)
	return errDeclined
}

// response wraps the application's ResponseWriter. It calls beforeHeaders just before the
// headers are sent, and discards an answer with status 421, which declines the request.
type response struct {
	http.ResponseWriter
	beforeHeaders     func()
	started, declined bool
}

func (r *response) begin() {
	if !r.started {
		r.started = true
		r.beforeHeaders()
	}
}

func (r *response) WriteHeader(status int) {
	switch {
	case status == http.StatusMisdirectedRequest && !r.started:
		r.started, r.declined = true, true
	case status >= http.StatusOK:
		r.begin()
	}
	if !r.declined {
		r.ResponseWriter.WriteHeader(status)
	}
}

func (r *response) Write(p []byte) (int, error) {
	r.begin()
	if r.declined {
		return len(p), nil
	}
	return r.ResponseWriter.Write(p)
}

func (r *response) Flush() {
	r.begin()
	if !r.declined {
		_ = http.NewResponseController(r.ResponseWriter).Flush() // http.Flusher cannot return an error
	}
}

func (r *response) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	r.started = true
	return http.NewResponseController(r.ResponseWriter).Hijack()
}

func (r *response) Unwrap() http.ResponseWriter { return r.ResponseWriter }

var _ interface {
	http.Flusher
	http.Hijacker
} = (*response)(nil)
