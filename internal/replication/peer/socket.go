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

// mark returns the function to call before the socket closes.
func mark(socket any) (unmark func()) {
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

type markedConn struct {
	net.Conn
	release func()
}

func (c markedConn) Close() error {
	c.release()
	return c.Conn.Close()
}

const dialTimeout = time.Second

func dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return markedConn{conn, sync.OnceFunc(mark(conn))}, nil
}

// Refused reports whether err is a host's word that nothing listens at the address.
// Silence is no refusal.
func Refused(err error) bool { return errors.Is(err, syscall.ECONNREFUSED) }

// mostConnections bounds those that a listener has open. It closes any more at once.
const mostConnections = 256

type listener struct {
	net.Listener
	unmark func()
	open   chan struct{}
}

// Listen binds an address.
func Listen(network, address string) (net.Listener, error) {
	l, err := (&net.ListenConfig{}).Listen(context.Background(), network, address)
	if err != nil {
		return nil, err
	}
	if unix, ok := l.(*net.UnixListener); ok {
		unix.SetUnlinkOnClose(false) // the name may be a successor's by then
	}
	return &listener{l, sync.OnceFunc(mark(l)), make(chan struct{}, mostConnections)}, nil
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		select {
		case l.open <- struct{}{}:
			unmark := mark(conn)
			return markedConn{conn, sync.OnceFunc(func() { unmark(); <-l.open })}, nil
		default:
			_ = conn.Close()
		}
	}
}

func (l *listener) Close() error {
	l.unmark()
	return l.Listener.Close()
}
