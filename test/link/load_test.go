package link

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
)

// load writes to every node that it is given, until that node's process ends or the load stops.
type load struct {
	t            *testing.T
	acknowledged atomic.Int64
	stopped      atomic.Bool
	running      sync.WaitGroup
}

func (l *load) serve(m instance) instance {
	conn := m.connect()
	l.running.Go(func() {
		for !l.stopped.Load() {
			switch err := conn.TryExec("INSERT INTO t VALUES(hex(randomblob(8)), randomblob(500))"); {
			case err == nil:
				l.acknowledged.Add(1)
			case harness.HasCode(err, harness.ReadOnly):
				time.Sleep(10 * time.Millisecond)
			case errors.Is(err, harness.ErrNoAnswer):
				return
			default:
				l.t.Errorf("%v: %v", conn, err)
				return
			}
		}
	})
	return m
}

func (l *load) waitCommits() {
	want := l.acknowledged.Load() + 30
	harness.Eventually(l.t, func() error {
		if l.acknowledged.Load() < want {
			return errors.New("nothing commits")
		}
		return nil
	})
}

func (l *load) stop() {
	l.stopped.Store(true)
	l.running.Wait()
}

func TestOrdinaryEventsUnderLoadCostNoRebuild(t *testing.T) {
	t.Parallel()
	for _, durability := range []string{"async", "quorum"} {
		t.Run(durability, func(t *testing.T) {
			c := newCluster(t, "durability="+durability)
			leader, followers := c.startMembers(2)
			follower := followers[0]
			c.forbidDownloads(leader, follower)
			l := &load{t: t}
			defer l.stop()
			l.serve(leader)
			for range 2 {
				l.waitCommits()
				follower.Process.Kill()
				follower = l.serve(start(follower.Node, db))
				follower.waitSource(leader.Node.Name)
				l.waitCommits()
				follower.Require("PRAGMA walrust_promote", "leader")
				leader, follower = follower, leader
				follower.waitSource(leader.Node.Name)
			}
			l.stop()
			leader.Exec(insert("last"))
			leader.Process.Terminate()
			follower.WaitRole(harness.Leader)
			follower.Require("SELECT count(*) FROM t", fmt.Sprint(l.acknowledged.Load()+2))
			c.requireIntact(follower, start(leader.Node, db))
		})
	}
}
