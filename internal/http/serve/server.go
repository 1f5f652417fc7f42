// Package serve answers Hrana over HTTP on any node. It decides where a pipeline
// runs, and keeps the streams that batons name.
package serve

import (
	"context"
	"crypto/tls"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/internal/http/access"
	"github.com/walrust-go/walrust/internal/http/nodeview"
	"github.com/walrust-go/walrust/internal/http/refusal"
	"github.com/walrust-go/walrust/internal/http/route"
	"github.com/walrust-go/walrust/internal/http/session"
	"github.com/walrust-go/walrust/internal/node"
)

// Limits are the bounds that docs/serve.md states.
type Limits struct {
	session.Limits
	BodyBytes    int64
	Transactions int
	// Idle and TransactionLife end a stream that is waiting for its next request.
	Idle, TransactionLife time.Duration
	// Patience bounds the wait for a leader.
	Patience time.Duration
}

// DefaultLimits returns the limits that hold unless flags change them.
func DefaultLimits() Limits {
	return Limits{
		Limits:    session.Limits{ResultBytes: 16 << 20, QueryTimeout: 30 * time.Second},
		BodyBytes: 16 << 20, Transactions: 128,
		Idle: 10 * time.Second, TransactionLife: time.Minute, Patience: route.DefaultLeaderWait,
	}
}

// maxRequests bounds the requests in progress. Only half may be new streams, so
// that those waiting for the write lock cannot shut out its holder.
const maxRequests = 1024

// Config describes a Server.
type Config struct {
	// URIs open the databases, at least one. The first is also served at the root.
	URIs []string
	// Address is the address option in URIs, by which other nodes find this one's streams.
	Address string
	Tokens  access.Tokens
	// TLS is for requests to other nodes, and may be nil.
	TLS    *tls.Config
	Limits Limits
}

// Server serves the databases of one node.
type Server struct {
	Config
	databases []*database
	streams   streams
	directory directory
	transport *http.Transport
	requests  atomic.Int64
}

// database is one file of a Server.
type database struct {
	*Server
	view           *nodeview.View
	writer, reader session.Pool
	// forwarded is the last write that went through this node, which its reads show.
	forwarded route.Latest
}

// Open returns once each database has its role and its data.
func Open(config Config) (*Server, error) {
	s := &Server{Config: config, transport: route.NewTransport(config.TLS)}
	s.streams.init(config.Limits)
	for _, uri := range config.URIs {
		view, err := nodeview.Open(uri)
		if err != nil {
			s.Close()
			return nil, err
		}
		d := &database{Server: s, view: view,
			writer: session.Pool{URI: uri, Limits: config.Limits.Limits},
			reader: session.Pool{URI: uri, Limits: config.Limits.Limits, ReadOnly: true}}
		s.databases = append(s.databases, d)
	}
	if err := s.identify(); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// identify learns which node the open databases belong to, and where its bucket is.
func (s *Server) identify() error {
	address, err := route.ParseAddress(s.Address)
	if err != nil {
		return fmt.Errorf("others could not reach this node, because %w", err)
	}
	view := s.databases[0].view
	watched, err := node.Watch(view.Name)
	if err != nil {
		return err
	}
	s.streams.self, s.directory.bucket = ownerAt(view.Node, address), watched.Store()
	return nil
}

// Mount adds the routes to mux. They include "/", which explains a wrong path.
func (s *Server) Mount(mux *http.ServeMux) {
	supported := func(http.ResponseWriter, *http.Request) {}
	for _, root := range []string{"", "/db/{name}"} {
		mux.HandleFunc("GET "+root+"/v2", supported)
		mux.HandleFunc("GET "+root+"/v3", supported)
		mux.Handle("POST "+root+"/v2/pipeline", s.handle((*database).pipeline))
		mux.Handle("POST "+root+"/v3/pipeline", s.handle((*database).pipeline))
		mux.Handle("POST "+root+"/v3/cursor", s.handle((*database).cursor))
	}
	mux.HandleFunc("/", refuseUnsupported)
}

var errCrowded = refusal.Errorf(refusal.Unavailable, "this node has too many requests in progress, and nothing was run: try again")

func (s *Server) handle(serve func(*database, http.ResponseWriter, *http.Request) error) http.Handler {
	return s.Tokens.Require(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer s.requests.Add(-1)
		d, err := s.find(r.PathValue("name"))
		if s.requests.Add(1) > maxRequests {
			err = errCrowded
		}
		if err == nil {
			err = serve(d, w, r)
		}
		if err != nil {
			refusal.WriteError(w, err)
		}
	}))
}

func (s *Server) find(name string) (*database, error) {
	var names []string
	for _, d := range s.databases {
		if name == "" || name == d.view.Name {
			return d, nil
		}
		names = append(names, fmt.Sprintf("%q", d.view.Name))
	}
	return nil, refusal.Errorf(refusal.NotFound, "this node serves no database %.200q: it has %s", name, strings.Join(names, ", "))
}

// Drain refuses new transactions, and waits until the open ones or ctx have ended.
func (s *Server) Drain(ctx context.Context) { s.streams.drain(ctx) }

// Close rolls back the open transactions and closes the databases.
func (s *Server) Close() {
	s.streams.close()
	s.transport.CloseIdleConnections()
	for _, d := range s.databases {
		d.writer.Close()
		d.reader.Close()
		d.view.Close()
	}
}
