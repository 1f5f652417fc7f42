package link

import (
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// addIdle starts a node that has only another database open. It is a member, and
// acknowledges nothing. Unlike a paused node it stays a member, however long a test takes.
func (c cluster) addIdle(name string, options ...string) instance {
	return start(c.node(name, options...), otherDB)
}

func TestEachDurabilityWaitsForItsCount(t *testing.T) {
	c := newCluster(t)
	a := c.startLeader()
	idle := []instance{c.addIdle("b"), c.addIdle("c"), c.addIdle("d"), c.addIdle("e")}
	needs := []struct {
		options   string
		followers int
	}{{quorum + "&acks=1", 1}, {quorum, 2}, {quorum + "&acks=3", 3}, {"durability=all", 4}}
	a.connect(needs[0].options)
	a.WaitStatus("a member set that needs one acknowledgement", func(s harness.Status) bool { return len(s.Members) == 5 && s.Acks == 1 })
	// The shell holds few connections, and closing a process's last one would flush.
	commit := func(options ...string) error {
		conn := a.connect(options...)
		defer conn.Close()
		return conn.TryExec("INSERT INTO t VALUES(hex(randomblob(8)), 0)")
	}
	for i, m := range idle {
		m.shell.Open(db)
		a.WaitStatus("another member in sync", func(s harness.Status) bool { return s.InSync == i+1 && len(s.StreamingTo) == i+1 })
		if i == 0 {
			a.holdBackBatches()
		}
		require.OK(t, commit(needs[i].options))
		if i+1 < len(needs) {
			if err := commit(needs[i+1].options, shortTimeout); !harness.HasCode(err, harness.IOErr) {
				t.Fatalf("%s needs %d followers, and with %d gave %v", needs[i+1].options, needs[i+1].followers, i+1, err)
			}
		}
	}
	if err := commit("durability=bucket", shortTimeout); !harness.HasCode(err, harness.IOErr) {
		t.Fatalf("members ended a wait for the bucket: %v", err)
	}
}

func TestQuorumSpansZones(t *testing.T) {
	c := newCluster(t, quorum, "zone=east")
	a, near := c.startLeader(), c.add("near")
	far := c.addIdle("far", "zone=west")
	a.waitLinked(3, 1)
	writer := a.connect(shortTimeout)
	a.holdBackBatches()
	writer.RequireCode(insert("x"), harness.IOErr)
	near.WaitFor(listRows, "first x")
	far.shell.Open(db)
	a.Exec(insert("y"))
}

func TestBucketAcknowledgesForALostMember(t *testing.T) {
	c := newCluster(t, "durability=all&sync_interval=1h")
	a, followers := c.startMembers(3)
	followers[0].Process.Pause()
	a.Exec(insert("x"))
	c.requireLogged("first x")
	a.waitLinked(2, 1)
	a.holdBackBatches()
	a.Exec(insert("y"))
}

func TestDurableReadsShowOnlyWhatAQuorumHolds(t *testing.T) {
	c := newCluster(t, quorum+"&acks=2")
	a, b := c.startLeader(), c.add("b")
	idle := c.addIdle("c")
	a.waitLinked(3, 1)
	writer := a.connect(shortTimeout)
	a.holdBackBatches()
	writer.RequireCode(insert("x"), harness.IOErr)
	b.WaitFor(listRows, "first x")
	for _, m := range []instance{a, b} {
		conn, err := m.shell.TryOpen(db, "reads=durable", shortTimeout)
		if err == nil {
			_, err = conn.TryQuery(listRows)
		}
		if err == nil {
			t.Fatalf("%v gave a durable read of a commit that could be lost", m)
		}
	}
	idle.shell.Open(db)
	for _, m := range []instance{a, b} {
		m.connect("reads=durable").Require(listRows, "first x")
	}
}
