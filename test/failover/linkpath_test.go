package failover

import (
	"net"
	"sync"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// linkPath is the network before one node's peer link: a TCP proxy at the address that
// the node advertises. It refuses connections only while it is down, which a test
// keeps to times when the node is dead.
type linkPath struct {
	t                 *testing.T
	listen, advertise string
	// Locking one stalls the bytes to or from the node, as a partition does.
	in, out sync.RWMutex

	listener net.Listener
	running  sync.WaitGroup
}

func newLinkPath(t *testing.T) *linkPath {
	p := &linkPath{t: t, listen: harness.ReserveAddress(t), advertise: harness.ReserveAddress(t)}
	t.Cleanup(p.down)
	return p
}

func (p *linkPath) options() string { return "listen=" + p.listen + "&advertise=" + p.advertise }

func (p *linkPath) up() {
	listener, err := net.Listen("tcp", p.advertise)
	require.OK(p.t, err)
	p.listener = listener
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
					go carry(inner, outer, &p.in)
					carry(outer, inner, &p.out)
				}
			}()
		}
	})
}

func (p *linkPath) down() {
	if p.listener != nil {
		_ = p.listener.Close()
		p.running.Wait()
	}
}

func carry(to, from net.Conn, valve *sync.RWMutex) {
	defer to.Close()
	for buffer := make([]byte, 32<<10); ; {
		n, readErr := from.Read(buffer)
		valve.RLock()
		chunk := buffer[:n]
		valve.RUnlock()
		if _, err := to.Write(chunk); err != nil || readErr != nil {
			return
		}
	}
}
