package run

import (
	"os"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// redeploy returns a sidecar that has shipped the row "one", and a new machine that has run restore with the flags.
func redeploy(t *testing.T, flags ...string) (a machine, sidecar *harness.Process, b machine) {
	t.Helper()
	a = alone(t)
	first := a.run()
	first.WaitStderr(sidecarLeads)
	a.PlainSQL(db, createTable)
	a.insert("one")
	requireExit(t, first.Terminate(), 0)
	sidecar = a.run()
	sidecar.WaitStderr(sidecarLeads)
	b = newMachine(t, a.cluster, "b")
	b.RunOK(harness.Command(t), append([]string{"restore", "-o", db, a.cluster.URL(db)}, flags...)...)
	return a, sidecar, b
}

func TestWritesAfterAnInitRestoreShipOnceTheSidecarLeads(t *testing.T) {
	t.Parallel()
	for name, early := range map[string]string{"before the sidecar opens the file": " early", "only while it follows": ""} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			_, old, b := redeploy(t, "--if-db-not-exists")
			if early != "" {
				b.insert("early")
			}
			sidecar := b.run()
			sidecar.WaitStderr("holds the lease")
			b.insert("waiting")
			requireExit(t, old.Terminate(), 0)
			sidecar.WaitStderr(sidecarLeads)
			b.insert("two")
			requireExit(t, sidecar.Terminate(), 0)
			requireLog(t, b.cluster, "one"+early+" waiting two")
			b.RunOK(harness.Command(t), "verify", b.cluster.URL(db))
		})
	}
}

func TestWritesAfterAnInitRestoreAreRescuedIfAnotherNodeCommitsFirst(t *testing.T) {
	t.Parallel()
	for name, opensFirst := range map[string]bool{"before the sidecar starts": false, "while it follows": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, old, b := redeploy(t, "--if-db-not-exists")
			b.insert("early")
			var sidecar *harness.Process
			if opensFirst {
				sidecar = b.run()
				sidecar.WaitStderr("holds the lease")
			}
			a.insert("two")
			requireExit(t, old.Terminate(), 0)
			if !opensFirst {
				sidecar = b.run()
			}
			sidecar.WaitStderr(sidecarLeads)
			requireExit(t, sidecar.Terminate(), 0)
			requireLog(t, b.cluster, "one two")
			require.Equal(t, "the rescued rows", b.rescuedRows(), "one early")
		})
	}
}

func TestOnlyTheVeryFileOfAnInitRestoreShips(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		flags  []string
		change func(machine)
	}{
		"a plain restore, edited": {nil, func(b machine) { b.insert("edit") }},
		"an edited copy, renamed over it": {[]string{"--if-db-not-exists"}, func(b machine) {
			b.RunOK("cp", db, "copy.db")
			b.PlainSQL("copy.db", "INSERT INTO t VALUES ('edit')")
			require.OK(b.t, os.Rename(b.Path("copy.db"), b.Path(db)))
		}},
		"another database, copied over it": {[]string{"--if-db-not-exists"}, func(b machine) {
			b.PlainSQL("other.db", "PRAGMA journal_mode=WAL; CREATE TABLE u(y); CREATE TABLE v(y); CREATE TABLE w(y); INSERT INTO u VALUES (7)")
			b.RunOK("cp", "other.db", db)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			_, old, b := redeploy(t, c.flags...)
			requireExit(t, old.Terminate(), 0)
			c.change(b)
			sidecar := b.run()
			requireExit(t, sidecar.Wait(), 1)
			require.Mentions(t, sidecar.Stderr(), "move the file away")
			requireLog(t, b.cluster, "one")
		})
	}
}

func TestAWriteDuringTheFenceOfARestartedSidecarShips(t *testing.T) {
	t.Parallel()
	a, first, _ := redeploy(t)
	requireExit(t, first.Terminate(), 0)
	fence := a.Proxy.Add(s3test.Match{Method: "PUT", Key: db + "/0000/"}, s3test.Hold())
	sidecar := a.run()
	require.Eventually(t, "the fence to be sent", func() bool { return fence.Hits() > 0 })
	a.insert("during")
	fence.Remove()
	sidecar.WaitStderr(sidecarLeads)
	requireExit(t, sidecar.Terminate(), 0)
	requireLog(t, a.cluster, "one during")
}
