package integration

import (
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

// app is a running Host or Shell.
type app interface {
	Open(db string, options ...string) *harness.Conn
	TryOpen(db string, options ...string) (*harness.Conn, error)
	TryOpenURI(db, uri string) (*harness.Conn, error)
	Stderr() string
}

type startApp func(*harness.Node) app

func startHost(node *harness.Node) app  { return node.StartHost() }
func startShell(node *harness.Node) app { return node.StartShell() }

// withEachApp runs a test twice, with the shell and the Go host swapping
// places. They link walrust in different ways, to different versions of SQLite.
func withEachApp(t *testing.T, test func(t *testing.T, start, startOther startApp)) {
	t.Run("shell", func(t *testing.T) {
		t.Parallel()
		test(t, startShell, startHost)
	})
	t.Run("go", func(t *testing.T) {
		t.Parallel()
		test(t, startHost, startShell)
	})
}
