package failover

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const (
	createRegisters = "CREATE TABLE writes(register TEXT, id TEXT); CREATE INDEX by_register ON writes(register)"
	registerCount   = 4
	// thinkTime is the longest pause between a client's operations.
	thinkTime = 20 * time.Millisecond
)

// clients keep a history of writes and reads on every node, leader or not. Each
// stays with one process, so a leader that wakes from a pause is asked at once.
type clients struct {
	history
	t          *testing.T
	seed       uint64
	durability string
	began      time.Time
	started    int
	stopped    chan struct{}
	running    sync.WaitGroup
	stop       func() // returns once every client has stopped

	lastWrite, lastRead atomic.Pointer[success]
}

// success is an operation that a leader answered.
type success struct {
	node  *harness.Node
	began time.Duration
}

func newClients(t *testing.T, seed uint64, durability string) *clients {
	c := &clients{t: t, seed: seed, durability: durability, began: time.Now(), stopped: make(chan struct{})}
	c.stop = sync.OnceFunc(func() { close(c.stopped); c.running.Wait() })
	return c
}

func (c *clients) now() time.Duration { return time.Since(c.began) }

// serve adds clients that last as long as the instance's process.
func (c *clients) serve(m instance) {
	for _, conn := range writers(2, "durability="+c.durability, m) {
		c.start(conn, c.write)
	}
	c.start(m.connectDurable(c.t), c.read)
}

func (c *clients) start(conn *harness.Conn, operate func(*harness.Conn, access) error) {
	client := c.started
	c.started++
	random := rand.New(rand.NewPCG(c.seed, uint64(c.started)))
	c.running.Go(func() {
		for n := 0; ; n++ {
			a := access{client: client, id: fmt.Sprintf("%d-%d", client, n), register: strconv.Itoa(random.IntN(registerCount)), began: c.now()}
			err := operate(conn, a)
			if errors.Is(err, harness.ErrNoAnswer) {
				return
			}
			pause := time.Duration(random.Int64N(int64(thinkTime)))
			if err != nil {
				pause += 2 * refusalPause
			}
			select {
			case <-c.stopped:
				return
			case <-time.After(pause):
			}
		}
	})
}

func (c *clients) write(conn *harness.Conn, a access) error {
	err := conn.TryExec(fmt.Sprintf("INSERT INTO writes VALUES('%s', '%s')", a.register, a.id))
	a.write, a.outcome, a.ended = true, classify(c.t, err), c.now()
	c.add(a)
	if err == nil {
		c.lastWrite.Store(&success{conn.Node, a.began})
	}
	return err
}

var errNotLeader = errors.New("the read came from a follower")

// read counts only if the node says, inside the transaction, that it leads.
func (c *clients) read(conn *harness.Conn, a access) error {
	if err := conn.TryExec("BEGIN"); err != nil {
		return c.failedRead(err)
	}
	id, readErr := conn.TryQuery("SELECT id FROM writes WHERE register='" + a.register + "' ORDER BY rowid DESC LIMIT 1")
	role, roleErr := conn.TryQuery("PRAGMA walrust_role")
	a.id, a.ended = id.String(), c.now()
	endErr := conn.TryExec("COMMIT")
	if harness.HasCode(endErr, harness.GenericError) && readErr != nil {
		endErr = nil // the failed read has ended the transaction
	}
	if err := errors.Join(c.failedRead(readErr), c.failedRead(roleErr), c.failedRead(endErr)); err != nil {
		return err
	}
	if role.String() != string(harness.Leader) {
		return errNotLeader
	}
	c.add(a)
	c.lastRead.Store(&success{conn.Node, a.began})
	return nil
}

func (c *clients) failedRead(err error) error {
	if err != nil && !errors.Is(err, harness.ErrNoAnswer) && !harness.HasCode(err, codeReadLock) {
		c.t.Errorf("a durable read failed: %v", err)
	}
	return err
}

// waitServed waits until one node has answered a write and a read that began
// after now, and returns it.
func (c *clients) waitServed() (node *harness.Node) {
	c.t.Helper()
	since := c.now()
	require.Eventually(c.t, "a leader serves clients", func() bool {
		write, read := c.lastWrite.Load(), c.lastRead.Load()
		if write == nil || read == nil {
			return false
		}
		node = write.node
		return node == read.node && min(write.began, read.began) > since
	})
	return node
}
