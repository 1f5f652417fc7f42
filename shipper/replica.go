package shipper

import (
	"context"
	"io"
	"time"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/backoff"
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

	WALEnd() (wal.Cursor, error)
	Checksum() (ltx.Checksum, error)
	Reposition(id string, replay func(restore.Target) error) (bool, error)
	AcceptOutsideWrite()
	Adopt() error
	LineageOf(head batch.Info) capture.Lineage
	Resembles(id string, history func(read func(io.Reader) (enough bool, err error)) error) (bool, error)
	AdoptReplacement() error
	DropReplacement(why string)
	Rebuild(capture.Remedy, func(restore.Target) error) error
}

var _ File = (*capture.File)(nil)

// LeaseHandle is the node's side of the lease.
type LeaseHandle interface {
	// Epoch returns the epoch that the node holds, or 0 if it holds none, or one that was yielded.
	Epoch() uint64
	// Follows reports whether the node has left the lease to another, at least for now.
	Follows() bool
	// Yield says that no epoch up to and including rejected can lead this database.
	Yield(rejected uint64)
	// Fenced says that epoch leads the database from just after txid.
	Fenced(epoch, txid uint64)
	// Tails calls use with the node's own tail and those gathered for epoch, if there
	// are any. The tails are valid only during that call.
	Tails(epoch uint64, use func(...*tail.Log) error) error
}

// Config is what a Replica works with.
type Config struct {
	File  File
	Lease LeaseHandle
	// Poll is how often a follower asks for the next batch.
	Poll time.Duration
	// NewID returns the identity for a new log.
	NewID func() string
	// Inherited is the epoch in which the gate is already open, when this process takes
	// over from another process of the same node. Otherwise it is 0.
	Inherited uint64
}

// Replica is the state machine of one database; see State. It serves one goroutine. Its
// times are readings of the log's Clock.Elapsed.
type Replica struct {
	Config
	log *ltxlog.Log

	heldEpoch    uint64 // the node's epoch at the last step, or 0 if it has none or this database yielded it
	leadEpoch    uint64 // the epoch in which the gate is open, or 0
	yieldedEpoch uint64 // the last epoch that this database gave up
	logID        string // the log's identity, or "" if it had none when last read
	failures     int    // of the latest steps, in a row

	// verified says that a listing of the log proved the file's position at verifiedAt, and
	// that no step has failed since. A poll then needs only a GET of the next key.
	verified   bool
	verifiedAt time.Duration
	polledAt   time.Duration

	// recoveredAt is the position after which a fence was last put that the file had yet to catch up with.
	recoveredAt batch.Position
	// adoptBy is when a rescued replacement stops waiting for the node to lead.
	adoptBy time.Duration
	rescues rescuePacer
	// takeoverRescue is the epoch of the last takeover that rescued the file, and the head that it returned it to.
	takeoverRescue struct {
		epoch uint64
		at    batch.Position
	}
	// searched spares a refused file from being compared with the same batches again: no
	// batch before upTo matched the file while it had the checksum sum.
	searched struct {
		sum  ltx.Checksum
		upTo batch.Number
	}
}

// NewReplica returns a replica that has not yet looked at log.
func NewReplica(log *ltxlog.Log, config Config) *Replica {
	return &Replica{Config: config, log: log, leadEpoch: config.Inherited}
}

// Idle is the wait that Step returns when only an event can make work.
const Idle = time.Hour

var (
	stepBackoff = backoff.Policy{First: 50 * time.Millisecond, Max: time.Second}
	// repairBackoff is for a log that stays unusable until someone repairs it. Each try
	// may download the whole log.
	repairBackoff = backoff.Policy{First: stepBackoff.First, Max: 30 * time.Second}
)

// Step does the work that is due. It returns how long to wait before the next step,
// unless the epoch changes or a batch is sealed first. With thorough, a follower lists
// the log to make sure that it has reached the head.
func (r *Replica) Step(ctx context.Context, thorough bool) (time.Duration, error) {
	r.heldEpoch = r.Lease.Epoch()
	if r.heldEpoch == r.yieldedEpoch {
		r.heldEpoch = 0
	}
	if r.State() == Leading && (r.leadEpoch != r.heldEpoch || r.File.State().Tracking != capture.PositionKnown) {
		r.closeGate()
	}
	var err error
	switch r.State() {
	case Following:
		err = r.follow(ctx, thorough)
		r.checkAdoption(r.File.State())
	case TakingOver:
		err = r.takeOver(ctx, r.heldEpoch)
	case Leading:
		err = r.lead(ctx)
	}
	if err != nil {
		r.verified = false
		r.failures++
		return r.retryPause(err), err
	}
	r.failures = 0
	// The leader of an empty log still polls, since an older leader could begin that log.
	if r.State() == Leading && r.File.State().Sealed.Next > 0 {
		return Idle, nil
	}
	return r.Poll, nil
}

func (r *Replica) retryPause(err error) time.Duration {
	if ltxlog.NeedsRepair(err) {
		return repairBackoff.Pause(r.failures - 1)
	}
	return stepBackoff.Pause(r.failures - 1)
}

func (r *Replica) closeGate() {
	r.File.SetGate(0)
	r.leadEpoch, r.verified = 0, false
}
