package node

import (
	"errors"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/internal/sys/shm"
	"github.com/walrust-go/walrust/shipper"
)

// Epoch implements shipper.Seat.
func (r *runner) Epoch() uint64 { return r.NodeControl.Epoch.Load() }

// Yield implements shipper.Seat.
func (r *runner) Yield(floor uint64) {
	r.rejected()
	shm.Raise(&r.NodeControl.RejectedEpoch, floor)
	r.node.election.Notify()
}

// auditTries bounds the attempts to record a fence, which nothing depends on.
const auditTries = 5

// Fenced implements shipper.Seat.
func (r *runner) Fenced(epoch, txid uint64) {
	ctx := r.ctx
	r.tend(ctx, txid == 0)
	r.helpers.Go(func() {
		request, cancel := outlive(ctx)
		defer cancel()
		for try := 1; ; try++ {
			err := report.Guard(func() error {
				return errors.Join(election.RecordFence(request, r.node.store, epoch, r.options.Name, txid),
					shipper.RecordPolicy(request, r.log, r.policy()))
			})
			if err == nil || !sleep(ctx, nil, time.Second) {
				return
			}
			if try == auditTries {
				report.Errorf("%s: record where epoch %d began: %v", r.Path, epoch, err)
				return
			}
		}
	})
}
