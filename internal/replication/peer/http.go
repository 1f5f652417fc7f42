package peer

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// prefix holds the protocol's version.
const prefix = "/walrust/v1/"

const (
	// A connection that is silent for pingAfter is pinged, and dropped after pingTimeout more.
	pingAfter, pingTimeout = time.Second, 2 * time.Second
	handshakeTimeout       = 5 * time.Second
	closeWriteTimeout      = time.Second // for what a closed stream still has to send
	readBufferBytes        = 4 << 10
	maxStreams             = 1024 // on one connection
)

func http2Config() *http.HTTP2Config {
	return &http.HTTP2Config{SendPingTimeout: pingAfter, PingTimeout: pingTimeout, WriteByteTimeout: pingAfter + pingTimeout,
		MaxConcurrentStreams: maxStreams, MaxReadFrameSize: 64 << 10}
}

func protocols(overTLS bool) *http.Protocols {
	var p http.Protocols
	p.SetHTTP2(overTLS)
	p.SetUnencryptedHTTP2(!overTLS)
	return &p
}

// Handler serves one request. Its error goes to the peer as a Refusal. It must end when ctx does.
type Handler func(ctx context.Context, route, database string, s *Stream) error

// Serve answers requests until ctx ends. It returns only once no call of handle or known is
// running. With a nil identity there is no TLS, which is for the Unix socket between the
// processes of one node.
func Serve(ctx context.Context, l net.Listener, identity *Identity, known func(id, fingerprint string) bool, handle Handler) {
	ctx, cancel := context.WithCancel(ctx)
	// http.Server.Close waits for neither handlers nor handshakes, and both use what the
	// caller frees next. Each holds running for reading.
	var running sync.RWMutex
	server := &http.Server{Protocols: protocols(identity != nil), HTTP2: http2Config(), ReadHeaderTimeout: handshakeTimeout,
		IdleTimeout: time.Minute, MaxHeaderBytes: maxJSONBytes, ErrorLog: log.New(io.Discard, "", 0),
		BaseContext: func(net.Listener) context.Context { return ctx },
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			running.RLock()
			defer running.RUnlock()
			if ctx.Err() == nil {
				serveOne(w, r, identity, handle)
			}
		})}
	if identity != nil {
		l = tls.NewListener(l, identity.tlsConfig(func(id, fingerprint string) bool {
			running.RLock()
			defer running.RUnlock()
			return ctx.Err() == nil && known(id, fingerprint)
		}))
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	_ = server.Serve(l) // it ends only when closed
	cancel()
	_ = server.Close()
	running.Lock()
	defer running.Unlock()
}

func serveOne(w http.ResponseWriter, r *http.Request, identity *Identity, handle Handler) {
	route, ok := strings.CutPrefix(r.URL.Path, prefix)
	if !ok || r.Method != http.MethodPost || r.ProtoMajor != 2 {
		http.Error(w, "this node speaks "+prefix+" over HTTP/2: run the same release of walrust on every node", http.StatusNotFound)
		return
	}
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	controller := http.NewResponseController(w)
	// Only a deadline ends a write to a peer that answers pings and does not read. Setting a
	// deadline after the handler has returned would panic, so the deferred call uses up the
	// Once.
	var setDeadline sync.Once
	defer setDeadline.Do(func() {})
	s := &Stream{From: r.URL.Query().Get("node"), r: bufio.NewReaderSize(r.Body, readBufferBytes), w: w, flush: controller.Flush,
		close: func() {
			setDeadline.Do(func() { _ = controller.SetWriteDeadline(time.Now().Add(closeWriteTimeout)) })
			cancel()
			_ = r.Body.Close()
		}}
	if identity != nil && identity.selfSigned != nil {
		s.From = r.TLS.PeerCertificates[0].Subject.CommonName
	}
	defer context.AfterFunc(ctx, s.close)()
	w.Header().Set("Content-Type", "application/octet-stream")
	if controller.Flush() != nil {
		return
	}
	if err := report.Guard(func() error { return handle(ctx, route, r.URL.Query().Get("db"), s) }); err != nil {
		s.Refuse(err)
	}
}

// Client opens streams to peers, over one connection to each.
type Client struct {
	identity *Identity

	mu         sync.Mutex // guards transports
	transports map[quorum.Endpoint]*http.Transport
}

// NewClient returns a client that has no connection yet.
func NewClient(identity *Identity) *Client {
	return &Client{identity: identity, transports: map[quorum.Endpoint]*http.Transport{}}
}

// maxPeers bounds a client's transports. At the bound it drops them all, and starts again.
const maxPeers = 32

func (c *Client) transport(to quorum.Endpoint) *http.Transport {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.transports[to] == nil {
		if len(c.transports) == maxPeers {
			c.dropTransports()
		}
		c.transports[to] = &http.Transport{Protocols: protocols(true), HTTP2: http2Config(), DialContext: dial,
			TLSHandshakeTimeout: handshakeTimeout, ResponseHeaderTimeout: handshakeTimeout, IdleConnTimeout: 10 * time.Second, DisableCompression: true,
			MaxConnsPerHost: 4, TLSClientConfig: c.identity.tlsConfig(func(_, fingerprint string) bool { return fingerprint == to.Fingerprint })}
	}
	return c.transports[to]
}

// dropTransports leaves open streams running. The caller holds mu.
func (c *Client) dropTransports() {
	for _, t := range c.transports {
		t.CloseIdleConnections()
	}
	clear(c.transports)
}

// Close drops the connections that no stream uses.
func (c *Client) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.dropTransports()
}

// Open starts a stream, which ends with ctx. The caller closes it.
func (c *Client) Open(ctx context.Context, to quorum.Endpoint, route, database string) (*Stream, error) {
	return open(ctx, c.transport(to), url.URL{Scheme: "https", Host: to.Address}, c.identity.ID, route, database)
}

func open(ctx context.Context, t *http.Transport, u url.URL, from, route, database string) (*Stream, error) {
	u.Path, u.RawQuery = prefix+route, url.Values{"node": {from}, "db": {database}}.Encode()
	ctx, cancel := context.WithCancel(ctx)
	body, w := io.Pipe()
	context.AfterFunc(ctx, func() { body.CloseWithError(net.ErrClosed) })
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, u.String(), body)
	var reply *http.Response
	if err == nil {
		reply, err = t.RoundTrip(request) //nolint:bodyclose // Stream.Close closes it
	}
	if err != nil {
		cancel()
		return nil, err
	}
	s := &Stream{r: bufio.NewReaderSize(reply.Body, readBufferBytes), w: w, acceptsRecords: true, close: func() { cancel(); _ = reply.Body.Close() }}
	if reply.StatusCode != http.StatusOK {
		defer s.Close()
		text, _ := io.ReadAll(io.LimitReader(s.r, 200))
		return nil, Refusal(strings.TrimSpace(string(text)))
	}
	return s, nil
}

// Relay passes a peer's stream, in both directions, to the process of this node that listens
// on socket.
func Relay(ctx context.Context, socket, route, database string, outer *Stream) error {
	t := &http.Transport{Protocols: protocols(false), HTTP2: http2Config(), DisableKeepAlives: true, DisableCompression: true,
		ResponseHeaderTimeout: handshakeTimeout, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return dial(ctx, "unix", socket) }}
	defer t.CloseIdleConnections()
	inner, err := open(ctx, t, url.URL{Scheme: "http", Host: "localhost"}, outer.From, route, database)
	if err != nil {
		return ErrNotOpen
	}
	var upstream sync.WaitGroup
	defer upstream.Wait()
	defer outer.Close()
	defer inner.Close()
	upstream.Go(func() {
		_ = report.Guard(func() error { // an error only says that one end has gone
			_, err := io.Copy(inner.w, outer.r)
			return err
		})
		inner.Close()
	})
	for buffer := make([]byte, 32<<10); ; {
		n, err := inner.r.Read(buffer)
		outer.out = append(outer.out, buffer[:n]...)
		if outer.Flush() != nil || err != nil {
			return nil
		}
	}
}

// ErrNotOpen says that no process of a node has the database open.
var ErrNotOpen = errors.New("the database is not open on that node")
