package embedding

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// createEntries makes the table of the writers. Each commit adds the two halves
// of one entry, on different pages, so that a torn commit shows.
const createEntries = "CREATE TABLE entries(id INTEGER, half INTEGER, padding BLOB, PRIMARY KEY(id, half))"

// writers commit numbered entries in the background, and remember which were acknowledged.
type writers struct {
	t        *testing.T
	lastID   atomic.Int64
	stopping atomic.Bool
	running  sync.WaitGroup

	mu           sync.Mutex // guards acknowledged
	acknowledged []int64
}

// writer is the goroutine that commits on one connection.
type writer struct {
	t          *testing.T
	commits    atomic.Int64
	expectKill atomic.Bool // its process is about to be killed
}

func newWriters(t *testing.T) *writers { return &writers{t: t} }

// start writes on conn until stop. Any failure but a busy database fails the test.
func (ws *writers) start(conn sqlConn) *writer {
	w := &writer{t: ws.t}
	// Cleanups run in reverse, so this one comes before the process is killed.
	ws.t.Cleanup(ws.stop)
	ws.running.Go(func() {
		for !ws.stopping.Load() {
			id := ws.lastID.Add(1)
			err := conn.TryExec(fmt.Sprintf("INSERT INTO entries VALUES(%[1]d, 1, randomblob(2500)), (%[1]d, 2, randomblob(2500))", id))
			switch {
			case err == nil:
				ws.mu.Lock()
				ws.acknowledged = append(ws.acknowledged, id)
				ws.mu.Unlock()
				w.commits.Add(1)
			case errors.Is(err, harness.ErrNoAnswer) && w.expectKill.Load():
				return
			case !harness.HasCode(err, harness.Busy):
				ws.t.Errorf("write entry %d: %v", id, err)
				return
			}
		}
	})
	return w
}

func (ws *writers) stop() {
	ws.stopping.Store(true)
	ws.running.Wait()
}

// waitCommits waits for n more commits.
func (w *writer) waitCommits(n int64) {
	w.t.Helper()
	target := w.commits.Load() + n
	harness.Eventually(w.t, func() error {
		if w.t.Failed() {
			w.t.FailNow()
		}
		if have := w.commits.Load(); have < target {
			return fmt.Errorf("a writer has made %d commits of %d", have, target)
		}
		return nil
	})
}

// requireAllIn runs after stop. It requires every acknowledged entry to be in the bucket
// now, and every entry there to be whole.
func (ws *writers) requireAllIn(cluster *harness.Cluster, db string) {
	ws.t.Helper()
	whole := map[string]bool{}
	listing := cluster.Operator.PlainSQL(cluster.Restore(db), "SELECT id, count(*) FROM entries GROUP BY id")
	for line := range strings.FieldsSeq(listing) {
		id, halves, _ := strings.Cut(line, "|")
		require.Equal(ws.t, "the halves of entry "+id, halves, "2")
		whole[id] = true
	}
	for _, id := range ws.acknowledged {
		if !whole[strconv.FormatInt(id, 10)] {
			ws.t.Fatalf("entry %d, one of %d acknowledged, is lost", id, len(ws.acknowledged))
		}
	}
}
