// Package gateway is HTTP middleware that sends each request to a node that can
// serve it. GET, HEAD and OPTIONS are served where they arrive. Other methods are
// writes, which a follower forwards to the leader's address option.
//
//	g, err := gateway.New(uri, mux, gateway.Options{})
//	...
//	err = http.ListenAndServe(addr, g)
//
// A write's response carries a bookmark, in the Walrust-Bookmark header and in a
// cookie. A read that brings either back sees that write, on any node.
//
// A handler that gets SQLITE_READONLY and has done nothing else should answer
// 421, http.StatusMisdirectedRequest. The gateway then takes the request to the
// next leader, and the caller sees only that answer.
package gateway

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/walrust-go/walrust/internal/http/nodeview"
	"github.com/walrust-go/walrust/internal/http/route"
)

const (
	// catchUpTimeout is how long a follower waits to show a caller's write, before it forwards
	// the read to the leader. It covers the default sync_interval and an upload.
	catchUpTimeout = 2 * time.Second
	// answerTimeout bounds the wait for the headers of a leader that keeps its lease.
	answerTimeout = 5 * time.Minute

	cookieName = "walrust_bookmark"
)

// Options may all be left zero.
type Options struct {
	// Patience is how long a request waits for a leader. The default is 30 seconds.
	Patience time.Duration
	// TLS is for requests to a leader whose address is https.
	TLS *tls.Config
}

// Gateway is an http.Handler.
type Gateway struct {
	next       http.Handler
	view       *nodeview.View
	transport  *http.Transport
	leaderWait time.Duration
}

// New puts a gateway in front of next. uri is the URI by which the application opens its
// database. New opens the database too, and so waits until the node has its role.
func New(uri string, next http.Handler, options Options) (*Gateway, error) {
	if next == nil {
		return nil, errors.New("gateway: the handler is nil")
	}
	view, err := nodeview.Open(uri)
	if err != nil {
		return nil, fmt.Errorf("gateway: %w", err)
	}
	g := &Gateway{next: next, view: view, transport: route.NewTransport(options.TLS), leaderWait: cmp.Or(options.Patience, route.DefaultLeaderWait)}
	g.transport.ResponseHeaderTimeout = answerTimeout
	return g, nil
}

// Close closes the gateway's connections. Call it once the server has stopped.
func (g *Gateway) Close() error {
	g.transport.CloseIdleConnections()
	g.view.Close()
	return nil
}

// Both errors mean that the request has had no effect.
var (
	errNotHere  = errors.New("this node does not lead, or is behind")
	errDeclined = errors.New("the application did not take the request")
)

// ServeHTTP implements http.Handler.
func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	write := r.Method != http.MethodGet && r.Method != http.MethodHead && r.Method != http.MethodOptions
	direct := r.Header.Get(route.DirectHeader) != ""
	// A GET that another gateway forwards with Expect is one that its application found to
	// write.
	write = write || (direct && r.Header.Get("Expect") != "")
	var body *body
	for wait := route.NewWait(g.leaderWait); ; {
		here := (write && g.view.Leading()) || (!write && g.view.Reach(r.Context(), bookmarkOf(r), catchUpTimeout))
		if !here && direct { // with the body unread, so that the sender can offer it again
			refuse(w, http.StatusMisdirectedRequest, errNotHere)
			return
		}
		var err error
		if body == nil {
			if body, err = readBody(r); err != nil {
				refuse(w, http.StatusBadRequest, fmt.Errorf("the request did not arrive whole: %w", err))
				return
			}
		}
		request, offer := body.attach(r)
		if here {
			err = g.serve(w, request, write)
		} else {
			err = g.forward(w, request, offer, write)
		}
		write = write || errors.Is(err, errDeclined)
		switch {
		case err == nil:
		case errors.Is(err, errOutcomeUnknown):
			refuse(w, http.StatusBadGateway, err)
		case direct:
			refuse(w, http.StatusMisdirectedRequest, err)
		case (offer.Withdraw() || body.whole) && wait.Again(r.Context()):
			continue
		default:
			w.Header().Set("Retry-After", "1")
			refuse(w, http.StatusServiceUnavailable, fmt.Errorf("no leader took the request, and it had no effect, so try again: %w", err))
		}
		return
	}
}

func refuse(w http.ResponseWriter, status int, err error) {
	http.Error(w, "walrust: "+err.Error(), status)
}

func bookmarkOf(r *http.Request) string {
	var latest route.Latest
	if cookie, err := r.Cookie(cookieName); err == nil {
		latest.Advance(cookie.Value)
	}
	latest.Advance(r.Header.Get(route.BookmarkHeader))
	return latest.Get()
}
