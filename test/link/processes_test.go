package link

import (
	"io"
	"net"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestSeveralProcessesShareOneLink(t *testing.T) {
	c := newCluster(t, quorum, endlessLease)
	node := c.node("a")
	listening := start(node, otherDB)
	a := instance{Conn: node.StartHost().Open(db)}
	createTable(a.Conn)
	b := c.add("b")
	a.waitLinked(2, 1)
	before := a.Status()
	held := a.holdBackBatches()
	a.Exec(insert("relayed"))
	start(node, db).Exec(insert("from a third process"))
	b.WaitFor(listRows, "first relayed from a third process")
	held.Remove()

	// b is paused, so that it cannot take a slow change of listener for the death of node a.
	b.Process.Pause()
	listening.Process.Kill()
	harness.Eventually(t, func() error {
		conn, err := net.Dial("tcp", before.LinkAddress)
		if err != nil {
			return err
		}
		return conn.Close()
	})
	b.Process.Resume()
	a.Exec(insert("after"))
	a.WaitStatus("a member in sync", func(s harness.Status) bool { return s.InSync == 1 })
	c.requireIntact(a, b)
	if after := a.Status(); after.SessionID != before.SessionID || after.LinkAddress != before.LinkAddress {
		t.Fatalf("the node went from %+v to %+v", before, after)
	}
}

// forkingApp forks when the test says so. The child echoes until the test hangs up.
const forkingApp = `
import os, socket, sqlite3, sys
library, uri, port = sys.argv[1:]
loader = sqlite3.connect(":memory:")
loader.enable_load_extension(True)
loader.load_extension(library)
conn = sqlite3.connect(uri, uri=True)
conn.executescript("CREATE TABLE t(id, pad); INSERT INTO t VALUES('first', 0); PRAGMA walrust_sync")
test = socket.create_connection(("127.0.0.1", int(port)))
test.recv(1)
if os.fork() == 0:
    test.send(b"!")
    while test.recv(1):
        test.send(b"!")
    os._exit(0)
sys.stdin.read()
`

func TestForkedChildDoesNotKeepThePortOpen(t *testing.T) {
	c := newCluster(t, endlessLease)
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	require.OK(t, err)
	defer listener.Close()
	require.OK(t, listener.SetDeadline(time.Now().Add(harness.Patience)))
	_, port, err := net.SplitHostPort(listener.Addr().String())
	require.OK(t, err)
	node := c.node("a")
	// Other builds of Python often cannot load extensions.
	parent := node.Start("/usr/bin/python3", "-I", "-S", "-c", forkingApp, harness.Library(t), node.URI(db), port)
	app, err := listener.Accept()
	require.OK(t, err)
	defer app.Close()
	require.OK(t, app.SetDeadline(time.Now().Add(2*harness.Patience)))
	pingChild := func() {
		_, err := app.Write([]byte("?"))
		require.OK(t, err)
		_, err = io.ReadFull(app, make([]byte, 1))
		require.OK(t, err)
	}

	b := c.add("b")
	b.WaitStatus("membership", func(s harness.Status) bool { return len(s.Members) == 2 })
	pingChild()
	parent.Kill()
	b.WaitRole(harness.Leader)
	c.requireReason("gone")
	pingChild()
}
