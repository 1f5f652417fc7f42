// Package admin shows a node to its operators over HTTP: probes, status, metrics, the change
// feed and a page. No route changes anything. The node serves the routes at its admin address,
// and `walrust serve` mounts them beside its own. The package is part of the loadable library,
// so it uses no template package and no metrics client.
//
// Each request that Serve handles holds one lock for reading, so that Serve can wait for it.
// lagHistory.mu is a leaf.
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
	// bucketSlot is a semaphore: one request at a time may read the bucket.
	bucketSlot chan struct{}
	feeds      atomic.Int64    // change feeds being served
	stopped    context.Context // ends when Run returns
	stop       context.CancelFunc
}

// New returns the routes. Either of the tokens gives access to all of them.
func New(node Node, tokens access.Tokens) *Routes {
	a := &Routes{node: node, tokens: tokens, bucketSlot: make(chan struct{}, 1)}
	a.stopped, a.stop = context.WithCancel(context.Background())
	return a
}

// Run samples the lag until ctx ends. It then ends the change feeds, and /readyz fails from
// there on.
func (a *Routes) Run(ctx context.Context) {
	defer a.stop()
	ticker := time.NewTicker(sampleInterval)
	defer ticker.Stop()
	var failure report.Once
	for {
		failure.Set("sample the lag", report.Guard(func() error {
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
	mux.Handle("GET /topology", a.bucketRoute(a.topology))
	mux.Handle("GET /ui/points", a.bucketRoute(a.points))
}

// Serve runs the routes on a listener of their own, until ctx ends. Once it returns, no
// request uses the node.
func (a *Routes) Serve(ctx context.Context, l net.Listener) error {
	mux := http.NewServeMux()
	a.Mount(mux)
	mux.Handle("GET /{$}", http.RedirectHandler("/ui", http.StatusFound))
	var serving sync.RWMutex // read-held by each request
	ctx, cancel := context.WithCancel(ctx)
	server := &http.Server{
		ReadTimeout: readTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeaderBytes,
		BaseContext: func(net.Listener) context.Context { return ctx },
		ErrorLog:    log.New(io.Discard, "", 0), // the default writes to os.Stderr, where a broken pipe ends the host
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

// route is a handler that returns its error, for ServeHTTP to send.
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
		_, _ = w.Write(append(data, '\n')) // fails only if the caller has gone
	}
	return err
}

type probeResult struct {
	OK     bool   `json:"ok"`
	Reason string `json:"reason,omitempty"`
}

// health does not depend on the bucket: a failed probe restarts the node, which would not
// bring the bucket back.
func (a *Routes) health(w http.ResponseWriter, _ *http.Request) error {
	return writeJSON(w, http.StatusOK, probeResult{OK: true})
}

func (a *Routes) ready(w http.ResponseWriter, r *http.Request) error {
	role := r.URL.Query().Get("role")
	if role != "" && role != "leader" {
		return refusal.Errorf(refusal.BadRequest, "role can only be leader: leave it out to accept any node")
	}
	err := a.node.Report().checkReady(role == "leader")
	if a.stopped.Err() != nil {
		err = errors.New("this node is stopping")
	}
	if err != nil {
		return writeJSON(w, http.StatusServiceUnavailable, probeResult{Reason: err.Error()})
	}
	return writeJSON(w, http.StatusOK, probeResult{OK: true})
}

func (a *Routes) status(w http.ResponseWriter, _ *http.Request) error {
	r := a.node.Report()
	status := struct {
		Node      string `json:"node"`
		Role      string `json:"role"`
		Epoch     uint64 `json:"epoch"`
		Ready     bool   `json:"ready"`
		Databases []any  `json:"databases"`
	}{r.Node, "follower", r.Lease.Epoch, r.checkReady(false) == nil && a.stopped.Err() == nil, []any{}}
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
