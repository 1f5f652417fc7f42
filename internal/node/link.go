package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/replication/peer"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// link is this process's part in the peer link. The process that runs the lease
// listens, and each that runs a database dials for it.
type link struct {
	identity *peer.Identity
	client   *peer.Client
	shelf    *tail.Store
	commit   *shm.Notifier
	key      quorum.Key
}

// The routes of the link.
const (
	routeHello  = "hello"
	routeWatch  = "watch"
	routeStream = "stream"
	routeFence  = "fence"
)

func (n *node) openLink() (_ *link, err error) {
	l, o := &link{}, n.options.Link
	if l.shelf, err = tail.OpenStore(filepath.Join(n.dir, "tails"), &n.board.Control.Promise); err != nil {
		return nil, unwritable(err)
	}
	if o.CA != "" {
		l.identity, err = peer.OperatorIdentity(n.id, o.CA, o.Cert, o.Key)
	} else {
		l.identity, err = peer.NewIdentity(n.id, filepath.Join(n.dir, "link.key"))
	}
	if err != nil {
		return nil, err
	}
	l.client, l.commit, l.key = peer.NewClient(l.identity), shm.NewNotifier(&n.board.Control.Commit), quorum.Key{ID: n.id, Disk: l.shelf.Disk()}
	return l, nil
}

// linkNote is where the node listens.
type linkNote struct {
	quorum.Endpoint
	Port int
}

func (n *node) endpoint() quorum.Endpoint {
	var note linkNote
	n.board.Control.Link.Load(&note)
	return note.Endpoint
}

// bind listens, and publishes where. With port 0 it tries the port of the process
// before, or followers would take the node for dead.
func (r *leaseRunner) bind() (l net.Listener, err error) {
	o := r.options.Link
	var note linkNote
	r.shared.Link.Load(&note)
	note.Endpoint = quorum.Endpoint{Fingerprint: r.link.identity.Fingerprint()}
	defer func() { err = errors.Join(err, r.shared.Link.Store(note)) }()
	if o.Listen == "" {
		return nil, nil
	}
	host, port, _ := net.SplitHostPort(o.Listen) // config has checked it
	if port == "0" && note.Port != 0 {
		l, _ = peer.Listen("tcp", net.JoinHostPort(host, strconv.Itoa(note.Port)))
	}
	if l == nil {
		if l, err = peer.Listen("tcp", o.Listen); err != nil {
			return nil, fmt.Errorf("the peer link is down, and replication goes by the bucket; free the address or change listen: %w", err)
		}
	}
	bound := l.Addr().(*net.TCPAddr)
	if bound.IP.IsUnspecified() {
		host, _ = os.Hostname() // a leader that cannot reach this name says so
	}
	note.Address, note.Port = o.Advertise, bound.Port
	if _, _, err := net.SplitHostPort(o.Advertise); err != nil {
		note.Address = net.JoinHostPort(cmp.Or(o.Advertise, host), strconv.Itoa(bound.Port))
	}
	return l, nil
}

// listen serves the link on l, or keeps trying to bind if that is nil.
func (r *leaseRunner) listen(ctx context.Context, l net.Listener) {
	for l == nil && sleep(ctx, nil, standbyCheck*5) {
		var err error
		l, err = r.bind()
		r.listenError.set(r, err)
		if l != nil {
			r.shared.ReadLease.Asked.Add(1)
			r.election.Notify()
			r.tellHeartbeat()
		}
	}
	if l != nil {
		trust := &trust{node: r.node, ctx: ctx, seen: map[string]published{}}
		peer.Serve(ctx, l, r.link.identity, trust.known, r.serve)
	}
}

func (r *leaseRunner) serve(ctx context.Context, route, database string, s *peer.Stream) error {
	switch route {
	case routeHello:
		return s.Send(r.link.key)
	case routeWatch:
		return r.serveWatch(ctx, s)
	case routeFence:
		return r.serveFence(s)
	case routeStream:
		if runner := r.runnerOf(database); runner != nil {
			return runner.serveStream(ctx, s)
		}
		return r.withSocket(database, func(socket string) error { return peer.Relay(ctx, socket, route, database, s) })
	}
	return fmt.Errorf("unknown request %.40q", route)
}

func (n *node) runnerOf(database string) *runner {
	n.mu.Lock()
	defer n.mu.Unlock()
	if d := n.databases[database]; d != nil {
		return d.runner.Load()
	}
	return nil
}

// withSocket names the socket on which a database's process serves its streams. The
// name goes through a descriptor, because a socket's path is limited to 107 bytes.
func (n *node) withSocket(database string, use func(socket string) error) error {
	path := filepath.Join(n.dir, "sockets")
	if err := durable.MkdirAll(path); err != nil {
		return err
	}
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s%s", dir.Fd(), shortHash(database), shortHash(database, "")))
}

// serveSocket lets the process that listens reach this database's streams.
func (r *runner) serveSocket(ctx context.Context) error {
	var l net.Listener
	if err := r.node.withSocket(r.options.Name, func(socket string) (err error) {
		_ = os.Remove(socket) // left by the runner before
		l, err = peer.Listen("unix", socket)
		return err
	}); err != nil {
		return err
	}
	peer.Serve(ctx, l, nil, nil, func(ctx context.Context, _, _ string, s *peer.Stream) error { return r.serveStream(ctx, s) })
	return nil
}

// trust knows the fingerprints that nodes have published in the bucket.
type trust struct {
	*node
	ctx context.Context

	mu      sync.Mutex
	seen    map[string]published
	quietAt time.Duration // no lookup before then
}

type published struct {
	fingerprint string
	at          time.Duration
}

const (
	trustFor = time.Minute
	// A failed lookup holds off the next, so strangers cannot run up requests.
	lookupPause   = 250 * time.Millisecond
	lookupTimeout = 2 * time.Second
	mostTrusted   = 1024
)

func names(lease election.Lease, id, fingerprint string) bool {
	for _, m := range lease.Members {
		if m.ID == id && m.Fingerprint == fingerprint {
			return true
		}
	}
	return lease.InstanceID == id && lease.Link.Fingerprint == fingerprint
}

func (t *trust) known(id, fingerprint string) (known bool) {
	if names(t.note().Lease, id, fingerprint) {
		return true
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	last := t.seen[id]
	if known = last.fingerprint == fingerprint; (known && now()-last.at < trustFor) || now() < t.quietAt || config.CheckKeyPart("node", id) != nil {
		return known
	}
	ctx, cancel := context.WithTimeout(t.ctx, lookupTimeout)
	defer cancel()
	registration, err := election.Registered(ctx, t.store, id)
	found := err == nil && registration.Link.Fingerprint == fingerprint
	if !found && (err == nil || errors.Is(err, store.ErrNotFound)) {
		var lease election.Lease
		lease, _, err = election.ReadLease(ctx, t.store)
		found = names(lease, id, fingerprint)
	}
	if len(t.seen) >= mostTrusted {
		clear(t.seen)
	}
	if found {
		t.seen[id] = published{fingerprint, now()}
		return true
	}
	if t.quietAt = now() + lookupPause; known && err == nil {
		delete(t.seen, id)
	}
	return known && err != nil // an outage of the bucket revokes nobody
}
