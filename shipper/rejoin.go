package shipper

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/restore"
)

// rejoin links the file to a log that is not empty, by the gentlest means that
// is safe. onlyBehind says that nothing contradicts the file's position.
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
		var done bool
		var err error
		if remedy, done, err = r.diagnose(ctx); done || err != nil {
			return err
		}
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
	return nil
}

// diagnose looks for the file's content in the log, and links the file if it is
// there. Otherwise it picks a remedy.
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
		return 0, false, r.logGone()
	}
	s := r.File.State()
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
	}
	head, err := r.log.Stat(ctx, files[len(files)-1].Last)
	if err != nil {
		return 0, false, err
	}
	switch lineage := r.File.LineageOf(head); {
	// A batch sent just before a power loss can land after the WAL has moved on without it.
	case lineage == capture.Holding && sum != head.Pre:
		return capture.Rebase, false, nil
	case lineage == capture.Unknown && s.Tracking == capture.Foreign:
		r.searched.sum, r.searched.upTo = sum, head.Last+1
		return 0, false, r.unrelated()
	}
	return capture.Rescue, false, nil
}

// searchBatches is how many batches search tries at the head of the log, and
// again at the file's last known position.
const searchBatches = 256

// search returns the latest position that it can find with checksum sum.
func (r *Replica) search(ctx context.Context, files []ltxlog.File, sum ltx.Checksum, s capture.State) (batch.Position, bool, error) {
	var earliest batch.Number
	switch {
	case sum == 0:
		return batch.Position{}, false, nil
	case s.Tracking == capture.PositionKnown && !s.OutsideWrite:
		// A tail that happens to recreate an earlier state is still a tail.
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
			if err := r.log.Prove(ctx, info.Header); !errors.Is(err, ltxlog.ErrExpired) {
				return info.Position(), err == nil, err
			}
		case err != nil && !ltxlog.Gone(err) && !errors.Is(err, batch.ErrDamaged):
			return batch.Position{}, false, err
		}
	}
	return batch.Position{}, false, nil
}
