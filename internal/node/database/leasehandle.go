package database

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/node/ack"
	"github.com/walrust-go/walrust/internal/node/link"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/shipper"
)

// leaseHandle is the node's lease as one database's replica sees it. shipper.LeaseHandle documents each method.
type leaseHandle struct {
	ctx        context.Context // of the Run that made it
	db         *local.Database
	log        *ltxlog.Log
	link       *link.Link // nil without one, and then so is tail
	tail       *tail.Log
	compaction *compaction
	workers    *sync.WaitGroup
}

var _ shipper.LeaseHandle = (*leaseHandle)(nil)

func (h *leaseHandle) Epoch() uint64 { return ack.UsableEpoch(h.db.Node.Control) }

func (h *leaseHandle) Follows() bool {
	// The status is read before Epoch, so that Decided speaks of an epoch that is visible. A node
	// that has yielded an epoch still has the lease in its name, and claims the next at once.
	status := h.db.Node.LeaseStatus()
	claimsAgain := status.Lease.InstanceID == status.Node && !status.Lease.Released && h.db.Node.Options.Role != config.RoleFollower
	return status.Decided && h.db.Node.Control.Epoch.Load() == 0 && !claimsAgain
}

func (h *leaseHandle) Yield(rejected uint64) {
	node := h.db.Node
	node.Control.Counts.Yields.Add(1)
	node.Event(report.Warn, "fencing_rejection", "source", "log", "database", h.db.Options.Name, "epoch", node.Control.Epoch.Load())
	node.RejectEpoch(rejected)
}

func (h *leaseHandle) Fenced(epoch, txid uint64) {
	h.compaction.startIfDue(h.ctx, txid == 0)
	h.workers.Go(func() { h.recordTakeover(epoch, txid) })
}

// recordTries bounds the attempts of recordTakeover, whose records nothing's safety depends on.
const recordTries = 5

// recordTakeover stores, for operators, where the epoch began and the retention that it keeps.
func (h *leaseHandle) recordTakeover(epoch, txid uint64) {
	request, cancel := task.Outlive(h.ctx)
	defer cancel()
	for try := 1; ; try++ {
		err := report.Guard(func() error {
			return errors.Join(election.RecordFence(request, h.db.Node.Store, epoch, h.db.Options.Name, txid),
				shipper.RecordPolicy(request, h.log, h.compaction.policy()))
		})
		if err == nil || !task.Sleep(h.ctx, nil, time.Second) {
			return
		}
		if try == recordTries {
			report.Errorf("%s: record where epoch %d began: %v", h.db.Path, epoch, err)
			return
		}
	}
}

func (h *leaseHandle) Tails(epoch uint64, use func(...*tail.Log) error) error {
	if h.link == nil {
		return nil
	}
	gathered, err := h.link.OpenGathered(h.db.Options.Name)
	if err != nil {
		return err
	}
	defer gathered.Close()
	if h.Epoch() != epoch { // the next claim may have begun to gather anew
		return fmt.Errorf("this node no longer holds epoch %d", epoch)
	}
	return use(h.tail, gathered)
}
