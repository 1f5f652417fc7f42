// Package upstream is the application behind walrust proxy. It passes requests to the
// application, checks that it answers, and keeps the node from leading while it does not.
//
// state.step decides, and the watcher does the I/O. Application.mu is a leaf.
package upstream

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/internal/http/route"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// answerTimeout bounds the wait for the application's response headers.
const answerTimeout = 5 * time.Minute

// passedHeader lists the ids of the proxies that a request has passed through, to detect a
// loop.
const passedHeader = "Walrust-Passed"

// Checks says how the application is checked.
type Checks struct {
	Timeouts
	// HealthPath, if set, is what a check asks for, and then only checks count as answers.
	HealthPath string
}

// Application is an http.Handler for a gateway. It answers 421 to a request that another node
// may safely be given.
type Application struct {
	target        *url.URL
	checks        Checks
	health        *url.URL // nil without a health path
	id            string
	reads, writes *http.Transport
	proxy         httputil.ReverseProxy

	answeredAt atomic.Int64 // a local.Now, or 0
	// bypassed says that the application has been down, and has not answered since.
	bypassed atomic.Bool

	mu          sync.Mutex // guards the rest
	lastFailure report.Once
	// waitingReads has the way to cancel each read that has no response headers yet.
	waitingReads map[*http.Request]context.CancelCauseFunc
}

// New returns the application at target. It sends nothing yet.
func New(target *url.URL, checks Checks) (*Application, error) {
	if min(checks.Restart, checks.Hang, checks.Start) < checkInterval {
		return nil, fmt.Errorf("--restart-timeout, --hang-timeout and --start-timeout must each be at least %s, the time between checks", checkInterval)
	}
	a := &Application{target: target, checks: checks, id: rand.Text(), reads: route.NewTransport(nil), writes: route.NewTransport(nil),
		waitingReads: map[*http.Request]context.CancelCauseFunc{}}
	if checks.HealthPath != "" {
		path, err := url.Parse(strings.TrimSpace(checks.HealthPath))
		if err != nil || path.Scheme != "" || path.Host != "" {
			return nil, errors.New("--health-path must be a path on the application, such as /healthz")
		}
		a.health = a.resolve(path.EscapedPath())
		a.health.RawQuery = path.RawQuery
	}
	a.reads.ResponseHeaderTimeout, a.writes.ResponseHeaderTimeout = answerTimeout, answerTimeout
	// A write sent on a connection that the application is just closing would have
	// an unknown outcome.
	a.writes.DisableKeepAlives = true
	a.proxy = httputil.ReverseProxy{
		Transport: transport{a}, ErrorHandler: a.fail,
		Rewrite: func(r *httputil.ProxyRequest) {
			route.Rewrite(r, target)
			r.Out.Header.Add(passedHeader, a.id)
		},
	}
	return a, nil
}

func (a *Application) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch {
	case strings.Contains(strings.Join(r.Header.Values(passedHeader), ","), a.id):
		http.Error(w, "walrust: the request came back to this proxy: give --target the application's own port", http.StatusLoopDetected)
	case a.bypassed.Load():
		w.WriteHeader(http.StatusMisdirectedRequest)
	default:
		a.proxy.ServeHTTP(w, r)
	}
}

var errAbandoned = errors.New("it has not answered a read, which goes to another node")

// transport sends requests to the application, and notes its answers.
type transport struct{ *Application }

func (t transport) RoundTrip(r *http.Request) (response *http.Response, err error) {
	if r.Method == http.MethodGet || r.Method == http.MethodHead {
		response, err = t.read(r)
	} else {
		response, err = t.writes.RoundTrip(r)
	}
	if err == nil && t.health == nil {
		t.noteAnswer()
	}
	return response, err
}

func (a *Application) noteAnswer() { a.answeredAt.Store(int64(local.Now())) }

// read sends a request that abandonReads can cut off until its response begins.
func (a *Application) read(r *http.Request) (*http.Response, error) {
	ctx, cancel := context.WithCancelCause(r.Context()) // the response's body needs ctx, which ends with r
	a.mu.Lock()
	a.waitingReads[r] = cancel
	a.mu.Unlock()
	response, err := a.reads.RoundTrip(r.WithContext(ctx))
	a.mu.Lock()
	delete(a.waitingReads, r)
	a.mu.Unlock()
	if !errors.Is(context.Cause(ctx), errAbandoned) {
		return response, err
	}
	if err == nil {
		_ = response.Body.Close()
	}
	return nil, errAbandoned
}

// abandonReads has the gateway take the waiting reads elsewhere. A write that the application
// has been sent may still happen, so it goes on waiting.
func (a *Application) abandonReads() {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, cancel := range a.waitingReads {
		cancel(errAbandoned)
	}
}

func (a *Application) fail(w http.ResponseWriter, r *http.Request, err error) {
	if r.Context().Err() == nil {
		a.mu.Lock()
		a.lastFailure.Set("the application at "+a.target.String(), err)
		a.mu.Unlock()
	}
	if isDialError(err) || errors.Is(err, errAbandoned) {
		w.WriteHeader(http.StatusMisdirectedRequest) // the gateway tries again
		return
	}
	http.Error(w, "walrust: outcome unknown: the application got the request and gave no answer", http.StatusBadGateway)
}

func isDialError(err error) bool {
	failure, ok := errors.AsType[*net.OpError](err)
	return ok && failure.Op == "dial"
}
