// Package serve is the SQL server: it answers Hrana over HTTP on any node, for `walrust
// serve`. It keeps the streams that batons name, and decides where each pipeline runs. A
// pipeline runs here (package session), is forwarded to the leader, or is relayed to the node
// that holds its stream.
//
// streams.mu and directory.mu are never held together, nor while SQL runs. A stream has no
// lock: it belongs to one request at a time.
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
	// A stream that waits for its next request ends after IdleTimeout, or once its
	// transaction has been open for TransactionTimeout.
	IdleTimeout, TransactionTimeout time.Duration
	// LeaderWait bounds the wait for a leader.
	LeaderWait time.Duration
}

// DefaultLimits returns the limits that hold unless flags change them.
func DefaultLimits() Limits {
	return Limits{
		Limits:    session.Limits{ResultBytes: 16 << 20, QueryTimeout: 30 * time.Second},
		BodyBytes: 16 << 20, Transactions: 128,
		IdleTimeout: 10 * time.Second, TransactionTimeout: time.Minute, LeaderWait: route.DefaultLeaderWait,
	}
}

// maxRequests bounds the requests in progress. Only half of them may open a stream, so that
// requests which wait for the write lock cannot shut out the stream that holds it.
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
	requests  atomic.Int64 // in progress
}

// database is one file of a Server.
type database struct {
	*Server
	view           *nodeview.View
	writer, reader session.Pool // for the read-write token, and the read-only one
	// forwarded is the bookmark of the last write that went through this node. Reads on this
	// node must show that write.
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

var errTooManyRequests = refusal.Errorf(refusal.Unavailable, "this node has too many requests in progress, and nothing was run: try again")

func (s *Server) handle(serve func(*database, http.ResponseWriter, *http.Request) error) http.Handler {
	return s.Tokens.Require(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer s.requests.Add(-1)
		d, err := s.find(r.PathValue("name"))
		if s.requests.Add(1) > maxRequests {
			err = errTooManyRequests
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
