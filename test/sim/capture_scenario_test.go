package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/config"
)

// A rebase saves the head's position before it seals the file's own commits. A power cut
// may keep that state and take the whole WAL, which leaves the file behind the log.
func TestFileThatLosesItsWALDuringARebaseIsNotShipped(t *testing.T) {
	s := newScenario(t, config.RoleAuto)
	n := s.nodes[0]
	n.runner.file.restartWAL()
	s.commitDurably(n)
	acknowledged := n.disk.current().content
	s.spoolFaults = 1
	n.commit(true)
	s.await("the loss of the spool", func() bool { return n.gate() == 0 })
	s.spoolFaults = 0
	s.await("the rebase", func() bool { return s.seen["rebase"] })
	n.crash()
	s.prune(0) // or the file would be found in the log
	n.disk.wal, n.disk.cache = slices.Clone(n.disk.wal[:1]), slices.Clone(n.disk.cache[:1])
	if n.disk.current().content.holds(acknowledged) {
		t.Fatal("the power cut took nothing")
	}
	n.start()
	s.awaitLeader(n)
	if content := n.disk.current().content; content != acknowledged {
		t.Errorf("the leader holds %s, want %s", content, acknowledged)
	}
}

// An empty database opens its gate with no fence, so batch 0 of an earlier epoch can
// still land, with a commit that a power cut took from the file.
func TestFileIsNotRebasedOnALateFirstBatchThatItLacks(t *testing.T) {
	s := newScenario(t)
	n := s.addNode(config.RoleAuto, nil)
	n.start()
	s.awaitLeader(n)
	s.script(n, batchKey(0), lateBy(time.Second))
	lost := n.commit(true)
	s.pass(10 * time.Millisecond)
	n.crash()
	n.disk.wal, n.disk.cache = n.disk.wal[:1], nil
	n.start()
	s.awaitLeader(n)
	n.pausedUntil = s.now + time.Second
	n.disk.write(s.newCommit(nil))
	n.db.Commits.Add(1)
	n.runner.file.seal()
	n.requestSync()
	s.await("the late batch", func() bool { return lost.logged })
	s.spoolFaults = 1
	s.await("the loss of the spool", func() bool { return s.seen["spool lost"] })
	s.spoolFaults = 0
	s.awaitLeader(n)
	if content := n.disk.current().content; content != lost {
		t.Errorf("the leader holds %s, want %s", content, lost)
	}
}
