// Package shipper keeps one database and its log together: it follows the log,
// fences it on becoming leader, ships batches, and brings back a file that has
// left the log's history. docs/architecture.md states the six fence rules.
//
// A Replica starts no goroutine and reads time only from its log's clock, so a
// simulation can run it.
package shipper

import (
	"context"
	"io"
	"time"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/restore"
)

// File is the local database. capture.File documents each method.
type File interface {
	State() capture.State
	Bind(id string) error
	RecordEpoch(epoch uint64) error
	SetGate(epoch uint64)

	Seal() error
	SendFirst(epoch uint64, fence bool, send func(*io.SectionReader) error) error
	Shipped(batch.Info) error
	Recovered(fence batch.Info) (bool, error)
	Confirm()
	Apply(io.Reader) error

	Checksum() (ltx.Checksum, error)
	Reposition(id string, replay func(restore.Target) error) (bool, error)
	AcceptOutsideWrite()
	Adopt() error
	LineageOf(head batch.Info) capture.Lineage
	Rebuild(capture.Remedy, func(restore.Target) error) error
}

var _ File = (*capture.File)(nil)

// LeaseHandle is the node's side of the lease.
type LeaseHandle interface {
	// Epoch returns the epoch that the node holds, or 0.
	Epoch() uint64
	// Yield says that no epoch up to floor can lead this database.
	Yield(floor uint64)
	// Fenced says that epoch leads the database from just after txid.
	Fenced(epoch, txid uint64)
	// Tails lends the node's own tail and those gathered for epoch, if there are any.
	Tails(epoch uint64, use func(...*tail.Log) error) error
}

// Config is what a Replica works with.
type Config struct {
	File  File
	Lease LeaseHandle
	Poll  time.Duration
	NewID func() string // for a new log
	// Inherited is the epoch in which the gate is already open, when this process takes
	// over from another process of the same node.
	Inherited uint64
}

// Replica is the state machine of one database. It serves one goroutine.
type Replica struct {
	Config
	log       *ltxlog.Log
	leadEpoch uint64
	yielded   uint64 // the last epoch given up
	logID     string // "" if the log had none when last checked
	checked   bool   // the last step ended well, so a single GET will do for a poll
	checkedAt time.Duration
	polledAt  time.Duration
	failures  int
	// recoveredAt is where a fence of recovered commits was last put.
	recoveredAt batch.Position
	// searched holds what a refused file has already been compared with.
	searched struct {
		sum  ltx.Checksum
		upTo batch.Number
	}
}

// NewReplica returns a replica that has not yet looked at the log.
func NewReplica(log *ltxlog.Log, config Config) *Replica {
	return &Replica{Config: config, log: log, leadEpoch: config.Inherited}
}

// Leading returns the epoch in which the gate is open, or 0.
func (r *Replica) Leading() uint64 { return r.leadEpoch }

// Idle is the wait that Step returns when only an event can make work.
const Idle = time.Hour

const (
	// recheckEvery is how often a follower lists the log, since a 404 on the next
	// key can also mean that the key is long gone.
	recheckEvery = time.Minute

	firstBackoff = 50 * time.Millisecond
	maxBackoff   = time.Second
	// A log that cannot be used stays so until someone acts, and each try may
	// download all of it.
	maxStuckBackoff = 30 * time.Second
)

// Step does the work that is due, and returns how long to wait unless the
// epoch changes or a batch is sealed. With thorough, a follower makes sure that
// it has reached the head of the log.
func (r *Replica) Step(ctx context.Context, thorough bool) (time.Duration, error) {
	epoch := r.Lease.Epoch()
	if epoch == r.yielded {
		epoch = 0
	}
	if r.leadEpoch != 0 && (r.leadEpoch != epoch || r.File.State().Tracking != capture.PositionKnown) {
		r.closeGate()
	}
	var err error
	switch {
	case epoch == 0:
		now := r.log.Clock.Elapsed()
		paused := now-r.polledAt > 2*r.Poll+time.Second
		r.polledAt = now
		err = r.catchUp(ctx, thorough || paused || !r.checked || now-r.checkedAt >= recheckEvery)
	case r.leadEpoch == 0:
		err = r.takeOver(ctx, epoch)
	default:
		err = r.lead(ctx)
	}
	if err != nil {
		r.checked = false
		return r.backoff(err), err
	}
	r.failures = 0
	if r.leadEpoch != 0 && r.File.State().Sealed.Next > 0 {
		return Idle, nil
	}
	return r.Poll, nil
}

func (r *Replica) backoff(err error) time.Duration {
	limit := maxBackoff
	if ltxlog.NeedsRepair(err) {
		limit = maxStuckBackoff
	}
	r.failures++
	return min(firstBackoff<<min(r.failures-1, 16), limit)
}

func (r *Replica) closeGate() {
	r.File.SetGate(0)
	r.leadEpoch, r.checked = 0, false
}
