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

// life is a stretch in the life of node a, to be cut short at every point. It
// runs in the shell on a directory store, the cheapest of each to start.
type life struct {
	name    string
	options string
	// prepare returns the leader, if that is another node.
	prepare func(*testing.T, *harness.Cluster, *harness.Node) *harness.Conn
	// steps are ids of rows for the leader to insert, or pragmas for a to run.
	steps []string
	// ships lists rows that a begins with, and has yet to ship.
	ships []string
	// rescues says that a begins with the row "tail", which the log has lost.
	rescues bool
	// reaches lists calls that the sweep must have met, or it missed its aim.
	reaches []diskOp
}

var lives = []life{
	{
		name: "first-leader", options: "durability=bucket",
		steps:   []string{"one", "PRAGMA wal_checkpoint(TRUNCATE)", "two"},
		reaches: []diskOp{opWrite, opSync, opRename},
	},
	{
		name: "fsync-leader", options: "durability=fsync&" + neverShips,
		prepare: func(t *testing.T, _ *harness.Cluster, a *harness.Node) *harness.Conn {
			conn := a.StartShell().Open(db)
			found(t, conn)
			conn.Process.Quit()
			return nil
		},
		steps:   []string{"one", "PRAGMA walrust_sync", "two", "PRAGMA wal_checkpoint(RESTART)", "three"},
		reaches: []diskOp{opWrite, opSync, opRename},
	},
	{
		name: "leader-with-a-tail", options: "durability=fsync", ships: []string{"tail"},
		prepare: func(t *testing.T, _ *harness.Cluster, a *harness.Node) *harness.Conn {
			dieWithTail(t, a)
			return nil
		},
		reaches: []diskOp{opWrite, opSync, opRename},
	},
	{
		name: "new-follower",
		prepare: func(t *testing.T, c *harness.Cluster, _ *harness.Node) *harness.Conn {
			leader := addNode(c, "b").StartShell().Open(db, "durability=bucket")
			found(t, leader)
			return leader
		},
		steps:   []string{"one", "PRAGMA walrust_sync"},
		reaches: []diskOp{opWrite, opSync, opRename, opLink},
	},
	{
		name: "deposed-leader", rescues: true,
		prepare: func(t *testing.T, c *harness.Cluster, a *harness.Node) *harness.Conn {
			dieWithTail(t, a)
			c.Bucket.Delete("leader.json") // quicker than waiting it out
			leader := addNode(c, "b").StartShell().Open(db, "durability=bucket")
			leader.Exec(insert("successor"))
			return leader
		},
		reaches: []diskOp{opWrite, opSync, opLink},
	},
}

// dieWithTail leaves "first" in the log, and "tail" only on the node's disk.
func dieWithTail(t *testing.T, node *harness.Node) {
	t.Helper()
	conn := node.StartShell().Open(db, neverShips)
	found(t, conn)
	conn.Exec(insert("tail"))
	conn.Process.Kill()
}

// stage is one run of a life.
type stage struct {
	life
	t      *testing.T
	c      *harness.Cluster
	node   *harness.Node
	leader *harness.Conn // nil if a leads
	owed   []string      // rows that must end in the log
}

func (l life) stage(t *testing.T) *stage {
	c := harness.NewCluster(t, harness.Directory, "renew_interval=20s&poll_interval=1s")
	s := &stage{life: l, t: t, c: c, node: addNode(c, "a", l.options)}
	if l.prepare != nil {
		s.leader, s.owed = l.prepare(t, c, s.node), append([]string{"first"}, l.ships...)
	}
	return s
}

// play runs the steps until one fails.
func (s *stage) play(conn *harness.Conn) error {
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
		s.owed = append(s.owed, step)
	}
	return nil
}

func (s *stage) writer(a *harness.Conn) *harness.Conn {
	if s.leader != nil {
		return s.leader
	}
	return a
}

// requireWhole requires that a works again, and that nothing owed is missing.
func (s *stage) requireWhole(a *harness.Conn) {
	s.t.Helper()
	leader := s.writer(a)
	write(s.t, leader, createTable+"; "+insert("afterwards"))
	txid := leader.Sync()
	require.Equal(s.t, "the TXID of a", a.Sync(), txid)
	s.node.RequireImage(db, s.c.Restore(db))
	a.Require("PRAGMA integrity_check", "ok")
	rows := strings.Fields(a.Text(listRows))
	for _, id := range s.owed {
		if !slices.Contains(rows, id) {
			s.t.Fatalf("%q was acknowledged, and the rows are %q; status %+v", id, rows, a.Status())
		}
	}
	if s.rescues {
		require.Equal(s.t, "the rows", strings.Join(rows, " "), "first successor afterwards")
		requireRescued(s.t, a, listRows, "first tail")
	}
}

// crash is one way to cut a life short.
type crash struct {
	ops    []diskOp // the calls that count
	n      int
	loss   loss
	random *rand.Rand
	before *diskCall // set to the nth call, if the life makes that many
}

// endure kills a just before the nth call, or lets it exit if it makes fewer.
// It then applies the loss, and restarts a.
func (l life) endure(t *testing.T, c *crash) {
	s := l.stage(t)
	disk := newPlatter(t, s.node.Dir)
	var mu sync.Mutex
	left := c.n
	shell := interceptDisk(t, s.node, s.node.StartShell, func(call diskCall) verdict {
		mu.Lock()
		defer mu.Unlock()
		if slices.Contains(c.ops, call.op) {
			left--
		}
		if left == 0 && c.before == nil {
			c.before = &call
			t.Logf("killed before: %v", call)
			_ = syscall.Kill(int(call.thread), syscall.SIGKILL) // it is waiting for this verdict, so it exists
		}
		if left <= 0 {
			return failWith(syscall.EIO)
		} else if call.op != opSync {
			return proceed
		}
		if err := disk.sync(call.path); err != nil {
			t.Errorf("%v: %v", call, err)
		}
		return pretend
	})
	conn, err := shell.TryOpen(db)
	if err == nil {
		err = s.play(conn)
	}
	if !errors.Is(err, harness.ErrNoAnswer) {
		require.OK(t, err)
	}
	shell.Quit()

	mu.Lock()
	defer mu.Unlock()
	disk.cut(t, c.loss, c.random)
	s.requireWhole(s.node.StartShell().Open(db))
}

// sweepCrashes crashes each life at every call of ops, with the losses that pick gives.
func sweepCrashes(t *testing.T, ops []diskOp, pick func(*rand.Rand) []loss) {
	seed := harness.Seed(t)
	for _, l := range lives {
		t.Run(l.name, func(t *testing.T) {
			t.Parallel()
			met := map[diskOp]int{}
			for n, more := 1, true; more; n++ {
				random := rand.New(rand.NewPCG(seed, uint64(n)))
				more = false
				for _, what := range pick(random) {
					c := &crash{ops: ops, n: n, loss: what, random: random}
					t.Run(fmt.Sprintf("%d-%s", n, what), func(t *testing.T) { l.endure(t, c) })
					if c.before != nil {
						more = true
						met[c.before.op]++
					}
				}
			}
			t.Logf("crashes by call: %v", met)
			for _, op := range l.reaches {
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
