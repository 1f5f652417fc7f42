package sim

import (
	"slices"
	"testing"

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
