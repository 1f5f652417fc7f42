package failover

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// scenario is a sequence of work on node a, which a sweep crashes at every disk call. It
// runs in the shell on a directory store, the cheapest of each to start.
type scenario struct {
	name    string
	options string
	// prepare returns the leader, if that is another node.
	prepare func(*testing.T, *harness.Cluster, *harness.Node) *harness.Conn
	// steps are ids of rows for the leader to insert, or pragmas for node a to run.
	steps []string
	// ships lists rows that node a begins with, and has yet to ship.
	ships []string
	// rescues says that node a begins with the row "unshipped", which the log has lost.
	rescues bool
	// reaches lists the kinds of call before which the sweep must have crashed at least once.
	reaches []diskOp
}

var scenarios = []scenario{
	{
		name: "first-leader", options: "durability=bucket",
		steps:   []string{"one", "PRAGMA wal_checkpoint(TRUNCATE)", "two"},
		reaches: []diskOp{opWrite, opSync, opRename},
	},
	{
		name: "fsync-leader", options: "durability=fsync&" + neverShips,
		prepare: func(t *testing.T, _ *harness.Cluster, a *harness.Node) *harness.Conn {
			conn := a.StartShell().Open(db)
			initTable(t, conn)
			conn.Process.Quit()
			return nil
		},
		steps:   []string{"one", "PRAGMA walrust_sync", "two", "PRAGMA wal_checkpoint(RESTART)", "three"},
		reaches: []diskOp{opWrite, opSync, opRename},
	},
	{
		name: "leader-with-unshipped-commits", options: "durability=fsync", ships: []string{"unshipped"},
		prepare: func(t *testing.T, _ *harness.Cluster, a *harness.Node) *harness.Conn {
			dieWithUnshippedCommit(t, a)
			return nil
		},
		reaches: []diskOp{opWrite, opSync, opRename},
	},
	{
		name: "new-follower",
		prepare: func(t *testing.T, c *harness.Cluster, _ *harness.Node) *harness.Conn {
			leader := addNode(c, "b").StartShell().Open(db, "durability=bucket")
			initTable(t, leader)
			return leader
		},
		steps:   []string{"one", "PRAGMA walrust_sync"},
		reaches: []diskOp{opWrite, opSync, opRename, opLink},
	},
	{
		name: "deposed-leader", rescues: true,
		prepare: func(t *testing.T, c *harness.Cluster, a *harness.Node) *harness.Conn {
			dieWithUnshippedCommit(t, a)
			c.Bucket.Delete("leader.json") // quicker than waiting it out
			leader := addNode(c, "b").StartShell().Open(db, "durability=bucket")
			leader.Exec(insert("successor"))
			return leader
		},
		reaches: []diskOp{opWrite, opSync, opLink},
	},
}

// dieWithUnshippedCommit leaves "first" in the log, and "unshipped" only on the node's disk.
func dieWithUnshippedCommit(t *testing.T, node *harness.Node) {
	t.Helper()
	conn := node.StartShell().Open(db, neverShips)
	initTable(t, conn)
	conn.Exec(insert("unshipped"))
	conn.Process.Kill()
}

// scenarioRun is one run of a scenario.
type scenarioRun struct {
	scenario
	t        *testing.T
	c        *harness.Cluster
	node     *harness.Node
	leader   *harness.Conn // nil if node a leads
	mustKeep []string      // rows that must end in the log
}

func (sc scenario) newRun(t *testing.T) *scenarioRun {
	c := harness.NewCluster(t, harness.Directory, "renew_interval=20s&poll_interval=1s")
	s := &scenarioRun{scenario: sc, t: t, c: c, node: addNode(c, "a", sc.options)}
	if sc.prepare != nil {
		s.leader, s.mustKeep = sc.prepare(t, c, s.node), append([]string{"first"}, sc.ships...)
	}
	return s
}

// runSteps runs the steps until one fails.
func (s *scenarioRun) runSteps(conn *harness.Conn) error {
	// A commit then syncs nothing by itself, so the bucket gets ahead of the disk.
	if err := conn.TryExec("PRAGMA synchronous=NORMAL"); err != nil {
		return err
	}
	for _, step := range s.steps {
		if strings.HasPrefix(step, "PRAGMA") {
			if err := conn.TryExec(step); err != nil {
				return err
			}
			continue
		}
		if err := s.writer(conn).TryExec(createTable + "; " + insert(step)); err != nil {
			return err
		}
		s.mustKeep = append(s.mustKeep, step)
	}
	return nil
}

func (s *scenarioRun) writer(a *harness.Conn) *harness.Conn {
	if s.leader != nil {
		return s.leader
	}
	return a
}

// requireIntact requires that node a works again, and that no row of mustKeep is missing.
func (s *scenarioRun) requireIntact(a *harness.Conn) {
	s.t.Helper()
	leader := s.writer(a)
	write(s.t, leader, createTable+"; "+insert("afterwards"))
	txid := leader.Sync()
	require.Equal(s.t, "the TXID of a", a.Sync(), txid)
	s.node.RequireImage(db, s.c.Restore(db))
	a.Require("PRAGMA integrity_check", "ok")
	rows := strings.Fields(a.Text(listRows))
	for _, id := range s.mustKeep {
		if !slices.Contains(rows, id) {
			s.t.Fatalf("%q was acknowledged, and the rows are %q; status %+v", id, rows, a.Status())
		}
	}
	if s.rescues {
		require.Equal(s.t, "the rows", strings.Join(rows, " "), "first successor afterwards")
		requireRescued(s.t, a, listRows, "first unshipped")
	}
}

// crash says at which disk call a scenario is killed, and what the disk then loses.
type crash struct {
	ops    []diskOp // the calls that count
	n      int
	loss   loss
	random *rand.Rand
	before *diskCall // set to the nth call, if the scenario makes that many
}

// crashAndRestart kills node a just before the nth call, or lets it exit if it makes fewer.
// It then applies the loss, and restarts the node.
func (sc scenario) crashAndRestart(t *testing.T, c *crash) {
	s := sc.newRun(t)
	disk := newSyncedDisk(t, s.node.Dir)
	var mu sync.Mutex
	left := c.n
	shell := interceptDisk(t, s.node, s.node.StartShell, func(call diskCall) response {
		mu.Lock()
		defer mu.Unlock()
		if slices.Contains(c.ops, call.op) {
			left--
		}
		if left == 0 && c.before == nil {
			c.before = &call
			t.Logf("killed before: %v", call)
			_ = syscall.Kill(int(call.thread), syscall.SIGKILL) // it is waiting for this response, so it exists
		}
		if left <= 0 {
			return failWith(syscall.EIO)
		} else if call.op != opSync {
			return proceed
		}
		if err := disk.sync(call.path); err != nil {
			t.Errorf("%v: %v", call, err)
		}
		return fakeSuccess
	})
	conn, err := shell.TryOpen(db)
	if err == nil {
		err = s.runSteps(conn)
	}
	if !errors.Is(err, harness.ErrNoAnswer) {
		require.OK(t, err)
	}
	shell.Quit()

	mu.Lock()
	defer mu.Unlock()
	disk.powerCut(t, c.loss, c.random)
	s.requireIntact(s.node.StartShell().Open(db))
}

// sweepCrashes crashes each scenario at every call of ops, with the losses that pick gives.
func sweepCrashes(t *testing.T, ops []diskOp, pick func(*rand.Rand) []loss) {
	seed := harness.Seed(t)
	for _, sc := range scenarios {
		t.Run(sc.name, func(t *testing.T) {
			t.Parallel()
			met := map[diskOp]int{}
			for n, more := 1, true; more; n++ {
				random := rand.New(rand.NewPCG(seed, uint64(n)))
				more = false
				for _, what := range pick(random) {
					c := &crash{ops: ops, n: n, loss: what, random: random}
					t.Run(fmt.Sprintf("%d-%s", n, what), func(t *testing.T) { sc.crashAndRestart(t, c) })
					if c.before != nil {
						more = true
						met[c.before.op]++
					}
				}
			}
			t.Logf("crashes by call: %v", met)
			for _, op := range sc.reaches {
				if met[op] == 0 {
					t.Errorf("no crash came before a %s", op)
				}
			}
		})
	}
}

func TestCrashAtEveryWriteSyncLinkAndRename(t *testing.T) {
	t.Parallel()
	sweepCrashes(t, []diskOp{opWrite, opSync, opLink, opRename},
		func(random *rand.Rand) []loss { return []loss{losses[random.IntN(len(losses))]} })
}

func TestSoakCrashAtEveryDiskCallWithEveryLoss(t *testing.T) {
	soakOnly(t)
	sweepCrashes(t, []diskOp{opWrite, opSync, opLink, opRename, opCreate, opTruncate, opMkdir, opUnlink},
		func(*rand.Rand) []loss { return losses })
}
