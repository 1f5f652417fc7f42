package frameworks

import (
	"net/http"
	"os"
	"slices"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/require"
)

func TestUnchangedRailsUnderRun(t *testing.T) {
	t.Parallel()
	d := deploy(t, rails)
	start := func(n *node) *node {
		require.OK(t, os.Remove(n.Path("config/initializers/walrust.rb")))
		n.Env = append(n.Env, "WALRUST_DURABILITY=")
		return n.startWith(documented(t, "With no change to the application")["sh"])
	}
	save := func(n *node) {
		status, err := post(n.app, n.Name)
		require.OK(t, err)
		require.Equal(t, "the status of a POST", status, http.StatusCreated)
		d.saved = append(d.saved, n.Name)
	}

	old := start(d.node("old"))
	awaitList(t, old.app)
	nodes := []*node{start(d.node("a").upgrade()), start(d.node("b").upgrade())}
	require.Eventually(t, "the new nodes stand by", func() bool { return len(d.cluster.Report().Nodes) >= len(nodes) })
	for _, n := range nodes {
		n.requireSilent()
	}
	save(old)
	old.Signal(syscall.SIGTERM)
	old.wait()

	leader, standbys := d.splitLeader(nodes...)
	require.Equal(t, "the first answer follows the migration", slices.Contains(awaitList(t, leader.app), "migrated"), true)
	save(leader)
	// With async durability, only what has been shipped outlives the machine.
	require.Eventually(t, "the note is in the bucket", func() bool {
		return d.cluster.Operator.PlainSQL(d.cluster.Restore("app.db"), "SELECT count(*) FROM notes") == "3"
	})
	leader.killAll()
	standbys[0].requireSaved()
	save(standbys[0])
}
