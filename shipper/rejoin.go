package shipper

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/restore"
)

// rejoin gives the file a position in a log that is not empty, and changes the file as
// little as is safe. onlyBehind says that nothing contradicts the file's last position, so
// the file holds no commit that needs rescuing.
func (r *Replica) rejoin(ctx context.Context, onlyBehind bool) error {
	if r.logID == "" {
		// The log may have been created since its identity was read.
		if err := r.checkIdentity(ctx); err != nil {
			return err
		}
		if r.logID == "" {
			return fmt.Errorf("%w: %s/ holds LTX files but no meta.json, so walrust did not write it. "+
				"Use another name or replica option", ltxlog.ErrUnrelated, r.log.Name)
		}
	}
	s := r.File.State()
	remedy := capture.Rescue
	switch {
	case s.Tracking != capture.PositionKnown || s.Spooled > 0:
		// A deposed leader does not wait, since its connections have to learn what became of their commits.
		deposed := s.Tracking == capture.PositionKnown && s.LedLast
		if r.heldEpoch == 0 && !deposed {
			paused := r.rescues.beginPause(r.log.Clock.Elapsed())
			if paused {
				return ErrRescuePaused
			}
		}
		diagnosed, done, err := r.diagnose(ctx)
		if done || err != nil {
			return err
		}
		remedy = diagnosed
	case onlyBehind && !s.Unconfirmed:
		remedy = capture.Overwrite
	}
	if err := r.File.Bind(r.logID); err != nil {
		return err
	}
	err := r.File.Rebuild(remedy, func(target restore.Target) error { return restore.Replay(ctx, r.log, target, nil) })
	if err != nil {
		return fmt.Errorf("restore from the log: %w", err)
	}
	r.adoptBy = r.log.Clock.Elapsed() + adoptWithin
	if remedy == capture.Rescue && !s.Empty() {
		r.rescues.rescued(r.log.Clock.Elapsed())
		r.takeoverRescue.epoch, r.takeoverRescue.at = r.heldEpoch, r.File.State().Shipped
	}
	return nil
}

// diagnose looks for the file's content in the log, and if it is there, places the file at
// that position. It reports done if the file needs no rebuild, and otherwise picks a remedy.
func (r *Replica) diagnose(ctx context.Context) (remedy capture.Remedy, done bool, err error) {
	sum, err := r.File.Checksum()
	if err != nil {
		return 0, false, err
	}
	files, err := r.log.From(ctx, 0, 0)
	if err != nil {
		return 0, false, err
	}
	if len(files) == 0 {
		return 0, false, r.logGoneError()
	}
	s := r.File.State()
	head, err := r.log.Stat(ctx, files[len(files)-1].Last)
	// This comes before the search, since a backup may equal an earlier batch.
	if err == nil && sum != head.Post && s.Replacement.MayFollow(head) {
		if !s.OutsideWrite || !s.LedLast {
			return capture.RescueToAdopt, false, nil
		}
		r.File.AcceptOutsideWrite()
		return 0, true, nil
	}
	headErr := err
	match, found, err := r.search(ctx, files, sum, s)
	if found {
		found, err = r.File.Reposition(r.logID, func(target restore.Target) error {
			return restore.ReplayTo(ctx, r.log, restore.Goal{TXID: match.TXID()}, target, nil)
		})
	}
	switch {
	case err != nil && !errors.Is(err, restore.ErrTooEarly):
		return 0, false, err
	case found:
		return 0, true, nil
	case s.OutsideWrite && s.LedLast:
		r.File.AcceptOutsideWrite()
		return 0, true, nil
	case headErr != nil:
		return 0, false, headErr
	}
	switch lineage := r.File.LineageOf(head); {
	case lineage == capture.Holding && s.Tracking == capture.Foreign: // restored, unless another file has been copied over it
		return capture.Rebase, false, r.checkRelated(ctx, s, sum, head)
	// The file is ahead of the log, unless it equals the state before the head: a batch sent
	// just before a power loss can land after the WAL has moved on without its commits.
	case lineage == capture.Holding && sum != head.Pre:
		return capture.Rebase, false, nil
	case lineage == capture.Unknown && s.Tracking == capture.Foreign:
		return capture.Rescue, false, r.checkRelated(ctx, s, sum, head)
	}
	return capture.Rescue, false, nil
}

// checkRelated refuses a file with no side files, unless its rows show it to be a state of the
// log's database. A main file without its WAL is one: it stands at a checkpoint, inside some batch.
func (r *Replica) checkRelated(ctx context.Context, s capture.State, sum ltx.Checksum, head batch.Info) error {
	if r.searched.upTo == 0 || sum != r.searched.sum {
		related, err := r.File.Resembles(r.logID, func(read func(io.Reader) (bool, error)) error { return readHistory(ctx, r.log, read) })
		if related || err != nil {
			return err
		}
	}
	r.searched.sum, r.searched.upTo = sum, head.Last+1
	if s.Damaged {
		return errDamaged
	}
	return r.unrelatedError()
}

// searchBatches is how many batches search tries at the head of the log, and
// again at the file's last known position.
const searchBatches = 256

// search returns the latest position with checksum sum among the batches that it tries.
func (r *Replica) search(ctx context.Context, files []ltxlog.File, sum ltx.Checksum, s capture.State) (batch.Position, bool, error) {
	var earliest batch.Number
	switch {
	case sum == 0:
		return batch.Position{}, false, nil
	case s.Tracking == capture.PositionKnown && !s.OutsideWrite:
		// Spooled commits that happen to recreate an earlier state are still new commits.
		earliest = max(s.Shipped.Next, 1) - 1
	case sum == r.searched.sum:
		earliest = r.searched.upTo
	}
	for i, file := range slices.Backward(files) {
		nearHead := len(files)-i <= searchBatches
		nearLast := file.First+searchBatches/2 >= s.Shipped.Next && file.First < s.Shipped.Next+searchBatches/2
		if file.First < earliest || file.Size == 0 || (!nearHead && (!nearLast || s.Shipped.Next == 0)) {
			continue
		}
		info, err := r.log.Stat(ctx, file.First)
		switch {
		case err == nil && info.Post == sum:
			err = r.log.Prove(ctx, info.Header)
			if !errors.Is(err, ltxlog.ErrExpired) { // else it may be a stray, so keep looking
				return info.Position(), err == nil, err
			}
		case err != nil && !ltxlog.Gone(err) && !errors.Is(err, batch.ErrDamaged):
			return batch.Position{}, false, err
		}
	}
	return batch.Position{}, false, nil
}
