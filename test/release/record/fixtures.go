package main

import (
	"errors"
	"fmt"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/release"
	"github.com/walrust-go/walrust/test/s3test"
)

// scenario is a cluster of the released build, on its way to the state that a fixture keeps.
type scenario struct {
	*harness.Cluster
	t         harness.T
	build     release.Build
	nodes     []*harness.Node // those whose directories are kept
	rows      int
	summaries map[uint64]string // by TXID
	manifest  release.Manifest
}

func newScenario(t harness.T, build release.Build, options ...string) *scenario {
	// Every test that takes over from a fixture's leader waits out this lease.
	cluster := harness.NewCluster(t, harness.FakeS3, append(options, harness.QuickFailover)...)
	return &scenario{Cluster: cluster, t: t, build: build, summaries: map[uint64]string{}}
}

// keptNode gives the node an id, because the default one holds the machine's name.
func (s *scenario) keptNode(name string) *harness.Node {
	node := s.Node(name, "node="+name)
	s.nodes = append(s.nodes, node)
	return node
}

func (s *scenario) open(node *harness.Node, role harness.Role, options ...string) *harness.Conn {
	conn := s.build.StartShell(s.t, node).Open(release.DB, options...)
	conn.WaitRole(role)
	return conn
}

func (s *scenario) create(leader *harness.Conn) {
	leader.Exec(`PRAGMA page_size = 1024;
		BEGIN; CREATE TABLE t(id INTEGER PRIMARY KEY, body); INSERT INTO t VALUES(0, ''); COMMIT`)
	s.ship(leader)
}

// insert adds text that compresses, or now and then a row of random bytes that overflows its page.
func (s *scenario) insert(leader *harness.Conn) {
	s.rows++
	body := fmt.Sprintf("printf('%%.*c', %d, 'x')", 100+s.rows)
	if s.rows%16 == 2 {
		body = "randomblob(1200)"
	}
	leader.Exec(fmt.Sprintf("INSERT INTO t VALUES(%d, %s)", s.rows, body))
}

func (s *scenario) ship(leader *harness.Conn) (txid uint64) {
	txid = leader.Sync()
	s.summaries[txid] = leader.Text(release.Summary)
	s.manifest.Bookmark = leader.Text("PRAGMA walrust_bookmark")
	return txid
}

const txidsPerBatch = 1 << 20

// shipUpTo ships one row in each batch, up to the batch of that number. It first records the
// head of the log, which may be a new leader's fence.
func (s *scenario) shipUpTo(leader *harness.Conn, batch uint64) {
	for s.ship(leader) < (batch+1)*txidsPerBatch {
		s.insert(leader)
	}
}

// commitUnshipped makes two commits that the bucket refuses. The first is sealed in a batch of its own.
func (s *scenario) commitUnshipped(leader *harness.Conn) {
	refused := leader.Node.Proxy.Add(s3test.Match{Method: "PUT", Key: "/0000/"}, s3test.Refuse())
	for range 2 {
		s.insert(leader)
		s.manifest.Unshipped = append(s.manifest.Unshipped, leader.Text(release.Summary))
		s.waitUntil("the leader has tried to ship", func() bool { return refused.Hits() > 0 })
	}
}

func (s *scenario) waitUntil(what string, ok func() bool) {
	harness.Eventually(s.t, func() error {
		if !ok() {
			return errors.New("waiting until " + what)
		}
		return nil
	})
}

func writeHistory(t harness.T, build release.Build) *scenario {
	s := newScenario(t, build)
	a := s.keptNode("a")
	leader := s.open(a, harness.Leader)
	s.create(leader)
	s.shipUpTo(leader, 5)
	behind := s.open(s.keptNode("behind"), harness.Follower, "role=follower")
	behind.WaitTXID(leader.Sync())
	behind.Process.Quit()
	leader.Process.Quit()

	// Compaction empties this epoch's fence, and takes a snapshot where the first range ends.
	leader = s.open(s.Node("b", "node=b"), harness.Leader)
	s.shipUpTo(leader, 16)
	s.Operator.RunOK(build.Command(), "compact", "--batch-retention", "1ms", s.URL(release.DB))
	s.shipUpTo(leader, 20)
	leader.Process.Kill()

	// The leader merges the second range by itself, and keeps its parts.
	leader = s.open(a, harness.Leader, "commit_timeout=3s")
	s.shipUpTo(leader, 34)
	s.waitUntil("the second range is merged", func() bool { return len(s.Bucket.Keys(release.DB+"/0002/")) == 2 })
	s.commitUnshipped(leader)
	leader.Process.Quit() // seals the second commit
	return s
}

func writeQuorum(t harness.T, build release.Build) *scenario {
	s := newScenario(t, build, "listen=127.0.0.1:0&durability=quorum")
	leader := s.open(s.keptNode("a"), harness.Leader)
	s.create(leader)
	member := s.open(s.keptNode("b"), harness.Follower)
	leader.WaitStatus("a member in sync", func(s harness.Status) bool { return len(s.Members) == 2 && s.InSync == 1 })
	s.shipUpTo(leader, 2)
	s.commitUnshipped(leader)
	member.WaitFor(release.Summary, leader.Text(release.Summary))
	s.manifest.LinkAddresses = map[string]string{"a": leader.Status().LinkAddress, "b": member.Status().LinkAddress}
	// The member goes first, or it would take over.
	member.Process.Kill()
	leader.Process.Kill()
	return s
}
