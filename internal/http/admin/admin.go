// Package admin shows a node to its operators over HTTP: probes, status, metrics, the
// change feed and a page. No route changes anything. It is part of the loadable
// library, so it uses no template package and no metrics client.
package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/internal/http/access"
	"github.com/walrust-go/walrust/internal/http/refusal"
	"github.com/walrust-go/walrust/internal/sys/report"
)

const (
	readTimeout    = 10 * time.Second
	writeTimeout   = 30 * time.Second
	idleTimeout    = 2 * time.Minute
	maxHeaderBytes = 16 << 10
)

// Routes answers for one node.
type Routes struct {
	node   Node
	tokens access.Tokens
	lags   lagHistory
	// surveying admits one request at a time to read the bucket.
	surveying chan struct{}
	streams   atomic.Int64
	stopped   context.Context
	stop      context.CancelFunc
}

// New returns the routes, which any of the tokens opens.
func New(node Node, tokens access.Tokens) *Routes {
	a := &Routes{node: node, tokens: tokens, surveying: make(chan struct{}, 1)}
	a.stopped, a.stop = context.WithCancel(context.Background())
	return a
}

// Run keeps the history of the lag until ctx ends. It then ends the streams, and the
// node is no longer ready.
func (a *Routes) Run(ctx context.Context) {
	defer a.stop()
	ticker := time.NewTicker(sampleEvery)
	defer ticker.Stop()
	var trouble report.Once
	for {
		trouble.Set("sample the lag", report.Guard(func() error {
			a.lags.add(time.Now(), a.node.Report().worstLag())
			return nil
		}))
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

// Mount adds the routes to mux.
func (a *Routes) Mount(mux *http.ServeMux) {
	mux.Handle("GET /healthz", route(a.health))
	mux.Handle("GET /readyz", route(a.ready))
	mux.Handle("GET /ui", route(page))
	mux.Handle("GET /status", a.tokens.Require(route(a.status)))
	mux.Handle("GET /metrics", a.tokens.Require(route(a.metrics)))
	mux.Handle("GET /changes", a.tokens.Require(route(a.changes)))
	mux.Handle("GET /db/{name}/changes", a.tokens.Require(route(a.changes)))
	mux.Handle("GET /ui/lag", a.tokens.Require(route(a.lag)))
	mux.Handle("GET /topology", a.survey(a.topology))
	mux.Handle("GET /ui/points", a.survey(a.points))
}

// Serve runs the routes on a listener of their own. When it returns, nothing uses the node.
func (a *Routes) Serve(ctx context.Context, l net.Listener) error {
	mux := http.NewServeMux()
	a.Mount(mux)
	mux.Handle("GET /{$}", http.RedirectHandler("/ui", http.StatusFound))
	var serving sync.RWMutex // read-held by each request
	ctx, cancel := context.WithCancel(ctx)
	server := &http.Server{
		ReadTimeout: readTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeaderBytes,
		BaseContext: func(net.Listener) context.Context { return ctx },
		ErrorLog:    log.New(io.Discard, "", 0), // the default can end the host, on a broken pipe
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			serving.RLock()
			defer serving.RUnlock()
			if ctx.Err() != nil {
				panic(http.ErrAbortHandler)
			}
			mux.ServeHTTP(w, r)
		}),
	}
	var sampler sync.WaitGroup
	sampler.Go(func() {
		a.Run(ctx)
		_ = server.Close()
	})
	err := server.Serve(l)
	cancel()
	sampler.Wait()
	serving.Lock()
	defer serving.Unlock()
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

// route is a handler whose error has not been answered yet.
type route func(http.ResponseWriter, *http.Request) error

func (serve route) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(writeTimeout))
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if err := report.Guard(func() error { return serve(w, r) }); err != nil {
		refusal.WriteError(w, err)
	}
}

func writeJSON(w http.ResponseWriter, code int, v any) error {
	data, err := json.Marshal(v)
	if err == nil {
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(code)
		_, _ = w.Write(append(data, '\n')) // the caller has gone
	}
	return err
}

type verdict struct {
	OK     bool   `json:"ok"`
	Reason string `json:"reason,omitempty"`
}

// health does not depend on the bucket, since a restart would not bring that back.
func (a *Routes) health(w http.ResponseWriter, _ *http.Request) error {
	return writeJSON(w, http.StatusOK, verdict{OK: true})
}

func (a *Routes) ready(w http.ResponseWriter, r *http.Request) error {
	role := r.URL.Query().Get("role")
	if role != "" && role != "leader" {
		return refusal.Errorf(refusal.BadRequest, "role can only be leader: leave it out to accept any node")
	}
	err := a.node.Report().unready(role == "leader")
	if a.stopped.Err() != nil {
		err = errors.New("this node is stopping")
	}
	if err != nil {
		return writeJSON(w, http.StatusServiceUnavailable, verdict{Reason: err.Error()})
	}
	return writeJSON(w, http.StatusOK, verdict{OK: true})
}

func (a *Routes) status(w http.ResponseWriter, _ *http.Request) error {
	r := a.node.Report()
	status := struct {
		Node      string `json:"node"`
		Role      string `json:"role"`
		Epoch     uint64 `json:"epoch"`
		Ready     bool   `json:"ready"`
		Databases []any  `json:"databases"`
	}{r.Node, "follower", r.Lease.Epoch, r.unready(false) == nil && a.stopped.Err() == nil, []any{}}
	if r.Leading {
		status.Role = "leader"
	}
	for _, d := range r.Databases {
		status.Databases = append(status.Databases, d.Status)
	}
	return writeJSON(w, http.StatusOK, status)
}

// database checks a name from a request. It may be left out if the node has only one.
func (a *Routes) database(name string) (string, error) {
	databases := a.node.Report().Databases
	var names []string
	for _, d := range databases {
		if d.Name == name || (name == "" && len(databases) == 1) {
			return d.Name, nil
		}
		names = append(names, d.Name)
	}
	return "", refusal.Errorf(refusal.NotFound, "name one of this node's databases, as in /db/NAME/changes: it has %.1000s", fmt.Sprintf("%q", names))
}
