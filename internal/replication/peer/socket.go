package peer

import (
	"context"
	"errors"
	"net"
	"sync"
	"syscall"
	"time"
)

// KeepFromChildren marks a socket that a forked child must close, or unmarks it.
// A host that can fork replaces it.
var KeepFromChildren = func(fd int, on bool) {}

// keepFromChildren marks a socket. The caller calls unmark before it closes the socket.
func keepFromChildren(socket any) (unmark func()) {
	set := func(on bool) {
		if conn, ok := socket.(syscall.Conn); ok {
			if raw, err := conn.SyscallConn(); err == nil {
				_ = raw.Control(func(fd uintptr) { KeepFromChildren(int(fd), on) }) // fails only once closed
			}
		}
	}
	set(true)
	return func() { set(false) }
}

// trackedConn calls release before it closes. release must be safe to call twice.
type trackedConn struct {
	net.Conn
	release func()
}

func (c trackedConn) Close() error {
	c.release()
	return c.Conn.Close()
}

const dialTimeout = time.Second

func dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return trackedConn{conn, sync.OnceFunc(keepFromChildren(conn))}, nil
}

// Refused reports whether the peer's host answered that nothing listens at the address. A
// timeout is not a refusal.
func Refused(err error) bool { return errors.Is(err, syscall.ECONNREFUSED) }

// maxConnections bounds a listener's open connections. It closes further ones as it accepts
// them.
const maxConnections = 256

type listener struct {
	net.Listener
	unmark func()
	slots  chan struct{} // has an element for each open connection
}

// Listen binds an address.
func Listen(network, address string) (net.Listener, error) {
	l, err := (&net.ListenConfig{}).Listen(context.Background(), network, address)
	if err != nil {
		return nil, err
	}
	if unix, ok := l.(*net.UnixListener); ok {
		unix.SetUnlinkOnClose(false) // by then the path may be the socket of the process that took over
	}
	return &listener{l, sync.OnceFunc(keepFromChildren(l)), make(chan struct{}, maxConnections)}, nil
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		select {
		case l.slots <- struct{}{}:
			unmark := keepFromChildren(conn)
			return trackedConn{conn, sync.OnceFunc(func() { unmark(); <-l.slots })}, nil
		default:
			_ = conn.Close()
		}
	}
}

func (l *listener) Close() error {
	l.unmark()
	return l.Listener.Close()
}
