package database

import (
	"context"
	"time"

	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// maxGroupWait bounds the wait for returning writers behind a slow store.
const maxGroupWait = 50 * time.Millisecond

// groupCommit times the seal so that concurrent writers share one PUT.
//
// The writers that a PUT releases are usually back with their next commits within moments.
// Sealing for the first of them would make the rest wait a whole PUT for the next batch, and
// halve the rate. A lone writer is never kept waiting.
type groupCommit struct {
	waitsAtSeal   uint64 // the control block's Waits at the last seal
	groupSize     uint64 // commits that waited for that seal
	waitsExpected uint64 // the control block's Waits once their writers are all back
	putTook       time.Duration
	releasedAt    time.Duration
}

// released records that the last group's batch has shipped.
func (g *groupCommit) released(control *shm.Database, putTook time.Duration) {
	g.waitsExpected, g.putTook, g.releasedAt = control.Waits.Load()+g.groupSize, putTook, local.Now()
}

// await waits for the released writers, for at most half a PUT.
func (g *groupCommit) await(ctx context.Context, db *local.Database) {
	deadline := g.releasedAt + min(g.putTook/2, maxGroupWait)
	for {
		wake := db.Node.Work.Next()
		left := deadline - local.Now()
		if db.Control.Waits.Load() >= g.waitsExpected || left <= 0 || !task.Sleep(ctx, wake, left) {
			break
		}
	}
	waits := db.Control.Waits.Load()
	g.waitsAtSeal, g.groupSize = waits, waits-g.waitsAtSeal
}
