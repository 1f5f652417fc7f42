package run

import (
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const sidecarLeads = "this node leads, and ships"

func TestASidecarFlushesAndHandsOverToANewDisk(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, flushOnly)
	a, b := newMachine(t, cluster, "a"), newMachine(t, cluster, "b")
	first := a.run()
	first.WaitStderr(sidecarLeads)
	a.PlainSQL(db, createTable)
	a.insert("one")
	requireExit(t, first.Terminate(), 0)
	require.Equal(t, "that the lease is released", cluster.Bucket.LeaseReleased(), true)

	second := b.run()
	second.WaitStderr(sidecarLeads)
	b.insert("two")
	requireExit(t, second.Terminate(), 0)
	requireLog(t, cluster, "one two")
}

func TestASidecarThatDoesNotLeadWarnsAndRescues(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	a, b := newMachine(t, cluster, "a"), newMachine(t, cluster, "b")
	a.run().WaitStderr(sidecarLeads)
	a.PlainSQL(db, createTable)
	a.insert("one")
	b.run().WaitStderr("they will be rescued and undone")
	b.awaitRows("one")
	b.insert("stray")
	b.awaitRows("one")
	require.Equal(t, "the rescued rows", b.rescuedRows(), "one stray")
}

func TestASidecarRefusesAFileThatTheApplicationMadeFirst(t *testing.T) {
	t.Parallel()
	a := alone(t)
	requireExit(t, a.lead().Terminate(), 0)
	a.LoseDisk()
	a.PlainSQL(db, createTable)
	a.insert("early")
	process := a.run()
	requireExit(t, process.Wait(), 1)
	require.Mentions(t, process.Stderr(), "move the file away")
	require.Equal(t, "the file's rows", a.rows(), "early")
	requireLog(t, a.cluster, "bye")
}
