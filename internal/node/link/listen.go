package link

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"

	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/replication/peer"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/sys/durable"
)

// Bind listens, and publishes the node's endpoint in its control block. Without the listen
// option it returns a nil listener. With port 0 it first tries the port of the node's previous
// process, or followers would take the node for dead.
func (l *Link) Bind() (listener net.Listener, err error) {
	o := l.node.Options.Link
	var status local.LinkStatus
	l.node.Control.Link.Load(&status)
	status.Endpoint = quorum.Endpoint{Fingerprint: l.identity.Fingerprint()}
	defer func() { err = errors.Join(err, l.node.Control.Link.Store(status)) }()
	if o.Listen == "" {
		return nil, nil
	}
	host, port, _ := net.SplitHostPort(o.Listen) // config has checked it
	if port == "0" && status.Port != 0 {
		listener, _ = peer.Listen("tcp", net.JoinHostPort(host, strconv.Itoa(status.Port)))
	}
	if listener == nil {
		listener, err = peer.Listen("tcp", o.Listen)
		if err != nil {
			return nil, fmt.Errorf("the peer link is down, and replication goes by the bucket; free the address or change listen: %w", err)
		}
	}
	bound := listener.Addr().(*net.TCPAddr)
	if bound.IP.IsUnspecified() {
		host, _ = os.Hostname() // a leader that cannot reach this name says so
	}
	status.Address, status.Port = o.Advertise, bound.Port
	if _, _, err := net.SplitHostPort(o.Advertise); err != nil {
		status.Address = net.JoinHostPort(cmp.Or(o.Advertise, host), strconv.Itoa(bound.Port))
	}
	return listener, nil
}

// Serve hands the requests of trusted peers to handle, until ctx ends.
func (l *Link) Serve(ctx context.Context, listener net.Listener, handle peer.Handler) {
	trust := &trustCache{node: l.node, verified: map[string]verifiedKey{}}
	known := func(id, fingerprint string) bool { return trust.known(ctx, id, fingerprint) }
	peer.Serve(ctx, listener, l.identity, known, handle)
}

// RelayStream passes a follower's stream to the process that runs its database.
func (l *Link) RelayStream(ctx context.Context, database string, s *peer.Stream) error {
	return l.withSocket(database, func(socket string) error { return peer.Relay(ctx, socket, RouteStream, database, s) })
}

// ServeRelayed hands the streams that RelayStream passes to this process to serve, until ctx ends.
func (l *Link) ServeRelayed(ctx context.Context, database string, serve func(context.Context, *peer.Stream) error) error {
	var listener net.Listener
	err := l.withSocket(database, func(socket string) (err error) {
		_ = os.Remove(socket) // left by the last process to run the database
		listener, err = peer.Listen("unix", socket)
		durable.AdoptSocket(filepath.Join(l.socketDir(), filepath.Base(socket)))
		return err
	})
	if err != nil {
		return err
	}
	peer.Serve(ctx, listener, nil, nil, func(ctx context.Context, _, _ string, s *peer.Stream) error { return serve(ctx, s) })
	return nil
}

func (l *Link) socketDir() string { return filepath.Join(l.node.Dir, "sockets") }

// withSocket names the Unix socket of a database. The name goes through a descriptor of
// its directory, because a socket's path is limited to 107 bytes.
func (l *Link) withSocket(database string, use func(socket string) error) error {
	path := l.socketDir()
	if err := durable.MkdirAll(path); err != nil {
		return err
	}
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), local.FileNameOf(database)))
}
