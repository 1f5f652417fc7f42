package shipper

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
)

// maxFenceTries bounds how often one step races an old leader for the next key.
const maxFenceTries = 8

// errFenceKeyTaken says that another batch has reached the key meant for the fence.
var errFenceKeyTaken = errors.New("the previous leader is still writing the log")

// errWrittenBeforeFence says that the fence is in the log, and that the file has commits which have to be sealed again after it.
var errWrittenBeforeFence = errors.New("the file was written before its node had fenced the log")

// takeOver is the step of a node that holds epoch and does not yet lead this database. It
// catches up with the log, fences it, and opens the gate.
//
// If the last leader left a tail, that takes two passes. The first puts the tail as the fence.
// The second catches up with that fence like any other batch, which applies it to the file
// and lists the log after it, as fence rule 4 requires.
func (r *Replica) takeOver(ctx context.Context, epoch uint64) error {
	for range maxFenceTries {
		if err := r.catchUpForTakeover(ctx, epoch); err != nil {
			return err
		}
		s := r.File.State()
		putTail, err := r.fenceWithTail(ctx, epoch, s)
		if err != nil {
			return err
		}
		if putTail {
			continue
		}
		err = r.beginLeading(ctx, epoch, s)
		if !errors.Is(err, errFenceKeyTaken) && !errors.Is(err, errWrittenBeforeFence) {
			return err
		}
	}
	return errFenceKeyTaken
}

// catchUpForTakeover brings the file to the head of the log, and makes it ready to write in epoch.
func (r *Replica) catchUpForTakeover(ctx context.Context, epoch uint64) error {
	// A file that has lost its position seals its unshipped commits into new batches, while
	// a PUT of the old batches may still land. Only a new epoch's fence keeps the two apart.
	if s := r.File.State(); s.Tracking != capture.PositionKnown && s.Shipped.Epoch == epoch {
		return r.yield(epoch, epoch, "the file has lost its place in the log")
	}
	if err := r.catchUp(ctx, true); err != nil {
		return err
	}
	s := r.File.State()
	// Fence rule 2: yield if the head of the log is from a later epoch. An equal epoch is
	// acceptable only as this node's own earlier fence.
	if head := s.Shipped.Epoch; s.Tracking == capture.PositionKnown && (head > epoch || (head == epoch && !s.LedLast)) {
		return r.yield(epoch, head, "the log has already reached a later epoch")
	}
	// A batch cannot be shipped in an epoch below the one that its commits were made in. Epochs
	// can go back like that only before the log has begun, if the lease has been deleted.
	if made := s.Sealed.Origin; s.Spooled > 0 && made > epoch {
		return r.yield(epoch, made, "the file has commits from a later epoch")
	}
	r.checkAdoption(s)
	return r.prepare(ctx, epoch)
}

// beginLeading fences the log unless the head is already of epoch, ships the spool, and opens the gate.
func (r *Replica) beginLeading(ctx context.Context, epoch uint64, s capture.State) error {
	// An empty database has no page size, so no batch: its first commit is its fence.
	if s.Shipped.Epoch != epoch && !s.Empty() {
		if err := r.fence(ctx, epoch, s); err != nil {
			return err
		}
	}
	if s.AdoptOnto != 0 {
		if err := r.File.AdoptReplacement(); err != nil {
			return err
		}
	}
	if err := r.ship(ctx, epoch); err != nil {
		return err
	}
	r.leadEpoch = epoch
	r.File.SetGate(epoch)
	// If an earlier pass put the fence, the epoch began before that batch.
	if r.recoveredAt.Next > 0 && r.recoveredAt.Next+1 == s.Shipped.Next && s.Shipped.Epoch == epoch {
		s.Shipped = r.recoveredAt
	}
	r.Lease.Fenced(epoch, s.Shipped.TXID())
	return nil
}

// prepare makes the file ready to write a log that it has caught up with.
func (r *Replica) prepare(ctx context.Context, epoch uint64) (err error) {
	if r.logID == "" {
		if r.logID, err = r.log.Create(ctx, r.NewID()); err != nil {
			return fmt.Errorf("create the log: %w", err)
		}
	}
	if err := r.File.Bind(r.logID); err != nil {
		return err
	}
	// Fence rule 1, for the file: persist the epoch before writing the log in it. After a restart,
	// that record tells the file that the epoch's batches are its own.
	if err := r.File.RecordEpoch(epoch); err != nil {
		return fmt.Errorf("record epoch %d on disk: %w", epoch, err)
	}
	if r.File.State().Tracking != capture.PositionKnown { // which catchUp allows only on an empty log
		return r.File.Adopt()
	}
	return nil
}

// fence puts the first batch of epoch: the first spooled batch, or else an empty one.
func (r *Replica) fence(ctx context.Context, epoch uint64, s capture.State) error {
	next := s.Shipped.Next
	put := func(body *io.SectionReader) error { return r.log.Put(ctx, next, body) }
	var empty bytes.Buffer
	var err error
	// Fence rule 3: put the fence only if its key is free. Once it is there, an older
	// leader's next PUT fails.
	if s.Spooled > 0 && s.LedLast { // any other spool names another node's epoch as its origin
		err = r.File.SendFirst(epoch, next > 0, put)
	} else {
		err = r.encodeEmpty(&empty, epoch, s)
		if err == nil {
			err = put(store.Bytes(empty.Bytes()))
		}
	}
	if errors.Is(err, store.ErrCondition) {
		return errFenceKeyTaken
	} else if err != nil {
		return fmt.Errorf("fence the log: %w", err)
	}

	// Fence rule 4: yield if the log goes on after the fence. The key may have been free
	// only because retention had deleted its batch.
	later, err := r.log.From(ctx, next+1, 1)
	if err != nil {
		return fmt.Errorf("check the fence: %w", err)
	}
	if len(later) > 0 {
		return r.yield(epoch, epoch, "the log goes on past its fence")
	}

	if empty.Len() == 0 {
		s.FirstSpooled.Epoch = epoch
		return r.File.Shipped(s.FirstSpooled)
	}
	err = r.File.Apply(&empty)
	if errors.Is(err, capture.ErrUnsealed) {
		r.recoveredAt = s.Shipped
		return errWrittenBeforeFence
	}
	return err
}

// encodeEmpty writes a fence that changes no page.
func (r *Replica) encodeEmpty(w io.Writer, epoch uint64, s capture.State) error {
	at := s.Shipped
	header := batch.Header{First: at.Next, Last: at.Next, PageSize: at.PageSize, PageCount: at.PageCount,
		UnixMilli: r.log.Clock.Now().UnixMilli(), Pre: at.Checksum, Epoch: epoch, Origin: epoch, Fence: true,
		WALSalt: s.WALSalt, WALFrame: s.WALFrame}
	_, err := batch.Encode(w, header, "", func(batch.PageFunc) (ltx.Checksum, error) { return at.Checksum, nil })
	return err
}

// lead is the step of the leader: it ships the spooled batches. With none it makes no
// request, unless the log has no fence yet and an older leader could still begin it.
func (r *Replica) lead(ctx context.Context) error {
	if r.File.State().Empty() {
		_, err := r.log.Stat(ctx, 0)
		if err == nil || errors.Is(err, ltxlog.ErrExpired) {
			return r.yield(r.leadEpoch, r.leadEpoch, "another node began the log")
		}
		if !errors.Is(err, store.ErrNotFound) {
			return err
		}
	}
	return r.ship(ctx, r.leadEpoch)
}

// ship puts the batches that are spooled now, one at a time.
func (r *Replica) ship(ctx context.Context, epoch uint64) error {
	for range r.File.State().Spooled {
		info := r.File.State().FirstSpooled
		info.Epoch = epoch
		// Fence rule 5: put each batch only if its key is free. A key that another leader has
		// taken means that this one is deposed.
		err := r.File.SendFirst(epoch, false, func(body *io.SectionReader) error { return r.log.Put(ctx, info.First, body) })
		if errors.Is(err, store.ErrCondition) {
			// The winner may be this node's own earlier attempt, whose answer was lost.
			var winner batch.Info
			winner, err = r.log.Stat(ctx, info.First)
			if (err == nil && winner != info) || errors.Is(err, ltxlog.ErrExpired) || errors.Is(err, batch.ErrDamaged) {
				return r.yield(epoch, max(epoch, winner.Epoch), "another leader has fenced the log")
			}
		}
		if err == nil {
			err = r.File.Shipped(info)
		}
		if err != nil {
			return fmt.Errorf("ship a batch: %w", err)
		}
		r.File.Confirm()
	}
	r.File.Confirm()
	return nil
}

// yield gives up epoch, and tells the node that it needs an epoch above rejected to lead
// this database. It returns the error for the step.
func (r *Replica) yield(epoch, rejected uint64, why string) error {
	r.closeGate()
	r.heldEpoch, r.yieldedEpoch = 0, epoch
	r.Lease.Yield(rejected)
	return fmt.Errorf("this node no longer leads in epoch %d: %s", epoch, why)
}
