package failover

import (
	"errors"
	"net"
	"sync"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// linkProxy is the network in front of one node's peer link: a TCP proxy at the address that
// the node advertises. It refuses connections only while it is down, and tests
// take it down only while the node is dead.
type linkProxy struct {
	t                 *testing.T
	listen, advertise string
	// Locking in or out stalls the bytes to or from the node, as a partition does.
	in, out sync.RWMutex

	listener *net.TCPListener // nil while the path is down
	running  sync.WaitGroup
}

func newLinkProxy(t *testing.T) *linkProxy {
	p := &linkProxy{t: t, listen: harness.ReserveAddress(t), advertise: harness.ReserveAddress(t)}
	t.Cleanup(p.down)
	return p
}

func (p *linkProxy) options() string { return "listen=" + p.listen + "&advertise=" + p.advertise }

func (p *linkProxy) up() {
	listener, err := net.Listen("tcp", p.advertise)
	require.OK(p.t, err)
	p.listener = listener.(*net.TCPListener)
	p.running.Go(func() {
		for {
			outer, err := listener.Accept()
			if err != nil {
				return
			}
			// These end with the process at either end.
			go func() {
				defer outer.Close()
				if inner, err := net.Dial("tcp", p.listen); err == nil {
					go forwardBytes(inner, outer, &p.in)
					forwardBytes(outer, inner, &p.out)
				}
			}()
		}
	})
}

// down shuts the socket down before closing it. A child that another test has forked holds
// a copy until its exec. That copy would go on listening, and the port could not be bound again.
func (p *linkProxy) down() {
	if p.listener == nil {
		return
	}
	socket, err := p.listener.SyscallConn()
	require.OK(p.t, err)
	require.OK(p.t, socket.Control(func(fd uintptr) { err = syscall.Shutdown(int(fd), syscall.SHUT_RD) }))
	require.OK(p.t, errors.Join(err, p.listener.Close()))
	p.running.Wait()
	p.listener = nil
}

func forwardBytes(to, from net.Conn, direction *sync.RWMutex) {
	defer to.Close()
	for buffer := make([]byte, 32<<10); ; {
		n, readErr := from.Read(buffer)
		direction.RLock()
		chunk := buffer[:n]
		direction.RUnlock()
		if _, err := to.Write(chunk); err != nil || readErr != nil {
			return
		}
	}
}

func TestLinkProxyKeepsItsPortWhileItsSocketIsCopied(t *testing.T) {
	t.Parallel()
	p := newLinkProxy(t)
	p.up()
	inherited, err := p.listener.File()
	require.OK(t, err)
	defer inherited.Close()

	p.down()
	if _, err := net.Dial("tcp", p.advertise); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("dialling a path that is down gave error %v, want a refusal", err)
	}
	p.up()
	conn, err := net.Dial("tcp", p.advertise)
	require.OK(t, err)
	require.OK(t, conn.Close())
}
