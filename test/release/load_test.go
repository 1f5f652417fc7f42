package release

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const (
	createLoadTable = "CREATE TABLE t(id INTEGER PRIMARY KEY, body)"
	// commitsPerStep is how many commits must be acknowledged at each step of an upgrade.
	commitsPerStep = 100
	// retryPause keeps the writer on a follower from spinning.
	retryPause = 10 * time.Millisecond
)

// load inserts numbered rows on every node, and remembers the answer to each.
type load struct {
	t       *testing.T
	lastID  atomic.Int64
	stopped atomic.Bool
	running sync.WaitGroup

	mu                    sync.Mutex // guards the lists
	acknowledged, refused []int64
}

// add writes on a connection until its process ends or the load stops.
func (l *load) add(conn *harness.Conn) {
	l.running.Go(func() {
		for !l.stopped.Load() {
			id := l.lastID.Add(1)
			// Now and then a row is large enough for the link to compress its record.
			size := 300
			if id%20 == 0 {
				size = 20_000
			}
			switch err := conn.TryExec(fmt.Sprintf("INSERT INTO t VALUES(%d, hex(randomblob(%d)))", id, size)); {
			case err == nil:
				l.record(&l.acknowledged, id)
			case harness.HasCode(err, harness.ReadOnly), harness.HasCode(err, harness.Busy):
				l.record(&l.refused, id)
				time.Sleep(retryPause)
			case errors.Is(err, harness.ErrNoAnswer):
				return
			default:
				l.t.Errorf("%v: %v", conn, err)
				return
			}
		}
	})
}

func (l *load) record(list *[]int64, id int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	*list = append(*list, id)
}

func (l *load) answers() (acknowledged, refused []int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.acknowledged), slices.Clone(l.refused)
}

// waitCommits returns the id of a row that was acknowledged, after many others, during the call.
func (l *load) waitCommits() int64 {
	l.t.Helper()
	acknowledged, _ := l.answers()
	want := len(acknowledged) + commitsPerStep
	require.Eventually(l.t, "commits are acknowledged", func() bool {
		acknowledged, _ = l.answers()
		return len(acknowledged) >= want
	})
	return acknowledged[len(acknowledged)-1]
}

// requireKept requires the leader to have every row acknowledged so far, and none that was refused.
func (l *load) requireKept(leader *harness.Conn) {
	l.t.Helper()
	acknowledged, refused := l.answers()
	present := map[string]bool{}
	for _, row := range leader.Query("SELECT id FROM t") {
		present[row[0]] = true
	}
	has := func(id int64) bool { return present[fmt.Sprint(id)] }
	if i := slices.IndexFunc(refused, has); i >= 0 {
		l.t.Fatalf("%v has row %d, which was refused", leader, refused[i])
	}
	l.t.Logf("%d commits acknowledged, %d refused", len(acknowledged), len(refused))
	if lost := slices.DeleteFunc(acknowledged, has); len(lost) > 0 {
		l.t.Fatalf("%v lacks the acknowledged rows %v", leader, lost)
	}
}

func (l *load) stop() {
	l.stopped.Store(true)
	l.running.Wait()
}
