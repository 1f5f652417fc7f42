package frameworks

import (
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestAFailedMigrationEndsTheStartScript(t *testing.T) {
	t.Parallel()
	n := deploy(t, knex).node("a")
	n.write("migrations/20260301000000_broken.js", "exports.up = exports.down = (knex) => knex.raw('DROP TABLE absent');")
	require.Equal(t, "the script's end", n.start().wait(), harness.Exit{Code: 1})
	require.Mentions(t, n.log, "no such table: absent")
	n.requireSilent()
}

func TestAServerThatEndsEndsTheStartScript(t *testing.T) {
	t.Parallel()
	n := deploy(t, knex).node("a")
	n.write("server.js", "")
	require.Equal(t, "the script's end", n.start().wait(), harness.Exit{Code: 1})
	n.requireSilent()
}

func TestANodeStopsWhileItWaitsForAMigration(t *testing.T) {
	t.Parallel()
	d := deploy(t, knex)
	old := d.node("old").start()
	old.await()
	old.save()
	n := d.node("new").upgrade().start()
	n.WaitStderr(waiting)
	n.Signal(syscall.SIGTERM)
	require.Equal(t, "the script's end", n.wait(), harness.Exit{Code: 1})

	// With no release step, the migration runs once the old release has gone.
	n.start().WaitStderr(waiting)
	old.stop()
	n.requireMigrated()
}
