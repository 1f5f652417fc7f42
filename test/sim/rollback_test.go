package sim

import (
	"context"
	"fmt"
	"io"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/rollback"
	"github.com/walrust-go/walrust/internal/store"
)

// rollBack is `walrust rollback`, with the real loan and the real append. Its commit is a new one
// on top of the head, whatever its pages. It never renews, so a slow run outlasts its lease.
func (w *world) rollBack() {
	ctx, bucket, clock := context.Background(), &bucketClient{w: w}, w.newClock()
	id := fmt.Sprintf("rollback-%x", w.rand.Uint64())
	loan := &election.Loan{Store: bucket, Clock: clock, ID: id, Session: id, Wait: 2 * leaseTTL}
	epoch, err := loan.Borrow(ctx)
	if err == nil {
		var c *commit
		_, _, err = rollback.Append(ctx, newLog(bucket, clock), epoch, func(head batch.Info, h batch.Header) (batch.Info, *io.SectionReader, error) {
			c, h.PageCount = w.newCommit(w.content(head.Post)), pageCount
			c.offered = true
			w.running.suspend(w.between(0, pick(&w.scheduler, 0, 0, 2*leaseTTL))) // as a large batch takes to encode
			info := batch.Info{Header: h, Post: c.checksum()}
			return info, store.Bytes(encode(info)), nil
		})
		if err == nil {
			w.rolledBack(c, epoch)
		}
	}
	_, returnErr := loan.Return(ctx)
	w.logf("%s: epoch %d: %v, %v", id, epoch, err, returnErr)
}

func (w *world) rolledBack(c *commit, epoch uint64) {
	w.reach("rolled back")
	if !c.logged {
		w.fail(ackedIsKept, "a rollback reported %s, and the log does not hold it", c)
	}
	w.opened = max(w.opened, epoch)
	w.checkSafeCommits()
}

var rollbackMutations = []mutation{
	{name: "rollback: wait for the leader to flush", checks: []check{graceful}, file: "election/borrow.go",
		from: "return silent && !l.lease.Solo",
		to:   "return OFF || (silent && !l.lease.Solo)"},
	{name: "rollback: leave the members' tails to a node", linked: true, checks: []check{ackedIsKept}, file: "election/borrow.go",
		from: "return !lease.Waived && ",
		to:   "return !OFF && !lease.Waived && "},
	{name: "rollback: yield to a later epoch", checks: []check{deposed}, file: "internal/rollback/append.go",
		from: "if head.Epoch >= epoch {",
		to:   "if head.Epoch >= epoch && !OFF {"},
}
