package node

import (
	"context"
	"time"

	"github.com/walrust-go/walrust/internal/sys/shm"
)

// crowd times the seal so that concurrent writers share one PUT.
//
// The writers that a PUT releases are usually back within moments. Sealing for
// the first of them would make the rest wait a whole PUT for the next batch, and
// halve the rate. A lone writer is never kept waiting.
type crowd struct {
	sealedWaits uint64        // the board's Waits at the last seal
	lastBatch   uint64        // waiters in that seal
	expected    uint64        // the board's Waits once those are back
	put         time.Duration // how long their PUT took
	releasedAt  time.Duration
}

func (c *crowd) released(b *shm.Database, took time.Duration) {
	c.expected, c.put, c.releasedAt = b.Waits.Load()+c.lastBatch, took, now()
}

// maxGather bounds the wait for returning writers behind a slow store.
const maxGather = 50 * time.Millisecond

// gather waits for the released writers, for at most half a PUT.
func (c *crowd) gather(ctx context.Context, b *shm.Database, bell *shm.Notifier) {
	until := c.releasedAt + min(c.put/2, maxGather)
	for {
		wake := bell.Next()
		if b.Waits.Load() >= c.expected || now() >= until || !sleep(ctx, wake, until-now()) {
			break
		}
	}
	waits := b.Waits.Load()
	c.sealedWaits, c.lastBatch = waits, waits-c.sealedWaits
}
