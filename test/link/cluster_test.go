package link

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/s3test"
)

const (
	db      = "app.db"
	otherDB = "other.db"

	quorum = "durability=quorum"
	// shortTimeout is for a commit that a test expects to time out.
	shortTimeout = "commit_timeout=300ms"

	// ballastBytes makes the database large enough to tell its download from a read of a header.
	ballastBytes = 256 << 10

	listRows = "SELECT group_concat(id, ' ') FROM (SELECT id FROM t ORDER BY rowid)"
)

var (
	batchPuts = s3test.Match{Method: "PUT", Key: "/0000/"}
	leasePuts = s3test.Match{Method: "PUT", Key: "leader.json"}
	refuse    = s3test.Refuse()
)

func insert(id string) string { return fmt.Sprintf("INSERT INTO t VALUES('%s', randomblob(16))", id) }

type cluster struct {
	*harness.Cluster
	t *testing.T
}

func newCluster(t *testing.T, options ...string) cluster {
	return newClusterOn(t, harness.FakeS3, options...)
}

func newClusterOn(t *testing.T, backend harness.Backend, options ...string) cluster {
	t.Parallel()
	return cluster{harness.NewCluster(t, backend, append([]string{"listen=127.0.0.1:0&poll_interval=200ms"}, options...)...), t}
}

// instance is a shell with a connection to one database.
type instance struct {
	*harness.Conn
	shell *harness.Shell
}

func start(node *harness.Node, database string) instance {
	shell := node.StartShell()
	return instance{shell.Open(database), shell}
}

func (c cluster) node(name string, options ...string) *harness.Node {
	return c.Node(name, append([]string{"node=" + name}, options...)...)
}

func (c cluster) add(name string, options ...string) instance {
	return start(c.node(name, options...), db)
}

// startLeader starts the leader a, and ships a table with the row "first".
func (c cluster) startLeader(options ...string) instance {
	a := c.add("a", options...)
	createTable(a.Conn)
	return a
}

func createTable(leader *harness.Conn) {
	leader.Exec(fmt.Sprintf("BEGIN; CREATE TABLE t(id TEXT UNIQUE, pad); INSERT INTO t VALUES('first', randomblob(%d)); COMMIT", ballastBytes))
	leader.Sync()
}

// startMembers starts n nodes, and returns once the followers are members and are streaming.
func (c cluster) startMembers(n int) (leader instance, followers []instance) {
	leader = c.startLeader()
	for _, name := range strings.Split("bcde", "")[:n-1] {
		followers = append(followers, c.add(name))
	}
	leader.waitLinked(n, n-1)
	return leader, followers
}

// waitLinked waits until a leader has that many members and streams, and has shipped every commit.
func (m instance) waitLinked(members, streams int) {
	m.WaitStatus(fmt.Sprintf("%d members and %d streams", members, streams), func(s harness.Status) bool {
		return s.Role == harness.Leader && len(s.Members) == members && len(s.StreamingTo) == streams &&
			(members == 0 || s.Members[0] == s.Node)
	})
	m.Sync()
}

func (m instance) holdBackBatches() *s3test.Rule { return m.Node.Proxy.Add(batchPuts, refuse) }

func (m instance) connect(options ...string) *harness.Conn { return m.shell.Open(m.DB, options...) }

func (m instance) loseMachine() {
	m.Process.Kill()
	m.Node.LoseDisk()
}

func (m instance) waitSource(node string) {
	m.WaitStatus("a stream from "+node, func(s harness.Status) bool { return s.StreamingFrom == node })
}

func (m instance) waitError(parts ...string) {
	m.WaitStatus(fmt.Sprintf("a last_error with %q", parts), func(s harness.Status) bool {
		return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(s.LastError, part) })
	})
}

// waitLeader waits until one of the candidates leads.
func (c cluster) waitLeader(candidates ...instance) (leader instance, rest []instance) {
	c.t.Helper()
	harness.Eventually(c.t, func() error {
		var seen []harness.Status
		for i, m := range candidates {
			seen = append(seen, m.Status())
			if seen[i].Role == harness.Leader {
				leader, rest = m, slices.Delete(slices.Clone(candidates), i, i+1)
				return nil
			}
		}
		return fmt.Errorf("nobody leads: %+v", seen)
	})
	return leader, rest
}

// requireIntact requires the nodes to equal the log, and none to have rescued anything.
func (c cluster) requireIntact(leader instance, followers ...instance) {
	c.t.Helper()
	// After a recovered tail, the first stream makes a leader seal an empty batch, unless it has committed.
	leader.Exec("PRAGMA user_version = 1")
	conns := []*harness.Conn{leader.Conn}
	for _, m := range followers {
		conns = append(conns, m.Conn)
	}
	c.RequireConverged(conns[0], conns[1:]...)
	for _, conn := range conns {
		if rescued := conn.Status().Rescued; len(rescued) > 0 {
			c.t.Fatalf("%v rescued %q, though it lost nothing", conn, rescued)
		}
	}
}

// forbidDownloads damages the first batch and the snapshots as the nodes read them, well
// past the header. A node that tries to rebuild its file then never catches up.
func (c cluster) forbidDownloads(members ...instance) {
	first := c.Bucket.Batches(db)[0]
	for _, m := range members {
		for _, key := range []string{first, db + "/0001/"} {
			m.Node.Proxy.Add(s3test.Match{Method: "GET", Key: key}, s3test.FlipBit(ballastBytes/2))
		}
	}
}

func (c cluster) requireLogged(want string) {
	c.t.Helper()
	if got := c.Operator.PlainSQL(c.Restore(db), listRows); got != want {
		c.t.Fatalf("a restore has the rows %q, want %q", got, want)
	}
}

// requireReason checks why the latest epoch was claimed.
func (c cluster) requireReason(want string) {
	c.t.Helper()
	epochs := c.Report().Epochs
	if last := epochs[len(epochs)-1]; last["reason"] != want {
		c.t.Fatalf("the latest epoch is %v, want the reason %q", last, want)
	}
}

func (c cluster) force(node string) {
	c.t.Helper()
	c.Operator.RunOK(harness.Command(c.t), "promote", "--force", "--node", node, c.Replica)
}
