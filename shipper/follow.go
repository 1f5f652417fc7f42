package shipper

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/restore"
)

var (
	// errBehind says that the batches which the file needs next are gone.
	errBehind = errors.New("the log no longer holds the next batch")
	// errDiverged says that the file may hold what the log does not.
	errDiverged = errors.New("the file is not on the log's history")
	// errDamaged refuses a file that SQLite cannot read, and that nothing ties to the log.
	errDamaged = fmt.Errorf("%w; it has not been changed. Check the path, or move the file away to restore from the log", capture.ErrNotDatabase)
)

// relistEvery is how often a follower lists the log. A missing next key usually means that
// there is no new batch, but can also mean that the batch was pruned long ago.
const relistEvery = time.Minute

// follow is the step of a follower. It lists the log whenever a poll of the next key
// could mislead: after a failure, after the process was paused, and every relistEvery.
func (r *Replica) follow(ctx context.Context, thorough bool) error {
	now := r.log.Clock.Elapsed()
	if err := r.checkRescuePause(now); err != nil {
		return err
	}
	paused := now-r.polledAt > 2*r.Poll+time.Second
	r.polledAt = now
	return r.catchUp(ctx, thorough || paused || !r.verified || now-r.verifiedAt >= relistEvery)
}

// maxCatchUpRounds bounds how often one step rejoins and starts again.
const maxCatchUpRounds = 4

// catchUp brings the file to the head of the log, keeping any spooled batches that chain
// onto that head. On an empty log it leaves the file as it is. Without thorough, it tries a
// poll before it lists the log.
func (r *Replica) catchUp(ctx context.Context, thorough bool) (err error) {
	for range maxCatchUpRounds {
		// A follower seals too. Any local change then shows in the spool, and is not overwritten unnoticed.
		if err := r.File.Seal(); err != nil {
			return err
		}
		s := r.File.State()
		if !thorough && s.Tracking == capture.PositionKnown && (s.Spooled == 0 || s.KeepsSpool()) {
			atHead, err := r.poll(ctx, s)
			if atHead || err != nil {
				return err
			}
		}
		thorough = true
		if err := r.checkIdentity(ctx); err != nil {
			return err
		}
		beganAt := r.log.Clock.Elapsed()
		err = r.advance(ctx)
		if errors.Is(err, errBehind) {
			moved := r.skipPruned(ctx)
			if moved {
				continue
			}
		}
		onlyBehind := errors.Is(err, errBehind) || errors.Is(err, capture.ErrAhead)
		switch {
		case err == nil:
			r.verified, r.verifiedAt = true, beganAt
			r.rescues.caughtUp()
			return nil
		case onlyBehind, errors.Is(err, errDiverged), errors.Is(err, batch.ErrChain):
			if err := r.rejoin(ctx, onlyBehind); err != nil {
				return err
			}
		case !errors.Is(err, capture.ErrUnsealed):
			return err
		}
	}
	return fmt.Errorf("the file keeps leaving the log; stop any program that writes it without walrust: %w", err)
}

// maxPolledBatches is how many batches in a row a follower fetches by their keys before
// it counts as behind, and lists the log.
const maxPolledBatches = 3

// poll applies the next batches by their keys. It reports true once it finds a key missing.
// With false and no error, the caller has to list the log.
func (r *Replica) poll(ctx context.Context, s capture.State) (atHead bool, err error) {
	for next := s.Shipped.Next; next < s.Shipped.Next+maxPolledBatches; next++ {
		if s.Spooled > 0 || s.Empty() { // such a file cannot simply apply the batch
			_, err = r.log.Stat(ctx, next)
			if err == nil {
				return false, nil
			}
		} else {
			err = r.log.Read(ctx, next, r.applier(ctx))
		}
		switch {
		case errors.Is(err, store.ErrNotFound):
			return true, nil
		case errors.Is(err, ltxlog.ErrExpired), errors.Is(err, batch.ErrChain), errors.Is(err, capture.ErrUnsealed), errors.Is(err, capture.ErrAhead):
			return false, nil
		case err != nil:
			return false, err
		}
	}
	return false, nil
}

// checkIdentity reads the log's identity, and fails if the file is bound to another log.
func (r *Replica) checkIdentity(ctx context.Context) (err error) {
	if r.logID, err = r.log.ID(ctx); err != nil {
		return err
	}
	s := r.File.State()
	switch {
	case s.ID == r.logID || s.Tracking == capture.Foreign || s.Empty():
		return nil
	case r.logID == "":
		return r.logGoneError()
	}
	return r.unrelatedError()
}

func (r *Replica) logGoneError() error {
	return fmt.Errorf("%w, though this file has been replicated to it; the file is untouched and takes no writes. "+
		"Check the replica and name options, or put the objects back. To start a new log from this file, stop the "+
		"application, clear %s/ in the bucket and remove identity.json from the file's -walrust directory",
		ltxlog.ErrLogGone, r.log.Name)
}

func (r *Replica) unrelatedError() error {
	return fmt.Errorf("%w, or the file is a copy that matches no recent point in the log; neither has been changed. "+
		"To use the log's database %q, move the file away. To replicate the file, give it another name or replica option",
		ltxlog.ErrUnrelated, r.log.Name)
}

// advance lists the log and applies every batch up to the newest. Only reaching the newest
// proves a position: a stale leader can put a batch where retention has freed a key, but
// never at the end of the log.
func (r *Replica) advance(ctx context.Context) error {
	s := r.File.State()
	from := max(s.Shipped.Next, 1) - 1
	if s.Tracking != capture.PositionKnown {
		from = 0
	}
	files, err := r.log.From(ctx, from, 0)
	switch {
	case err != nil:
		return err
	case len(files) == 0 && s.Shipped.Next > 0:
		return r.logGoneError()
	case len(files) == 0 && s.Damaged:
		return errDamaged
	case len(files) == 0:
		if s.Tracking == capture.PositionKnown {
			r.File.Confirm()
		}
		return nil
	case s.Empty():
		return errBehind
	case s.Tracking != capture.PositionKnown || (s.Spooled > 0 && (!r.keepsSpool(s) || s.OutsideWrite)):
		return errDiverged
	}
	if files[0].First < s.Shipped.Next {
		files = files[1:]
	}
	for i, file := range files {
		if file.First != s.Shipped.Next+batch.Number(i) || file.Size == 0 {
			return errBehind
		}
	}
	if len(files) == 0 {
		err = r.checkHead(ctx, s.Shipped)
	} else {
		err = r.applyListed(ctx, files)
	}
	if ltxlog.Gone(err) {
		return errBehind
	} else if err != nil {
		return err
	}
	s = r.File.State()
	if s.Spooled > 0 && !r.keepsSpool(s) {
		return errDiverged
	}
	r.File.Confirm()
	return nil
}

// keepsSpool is State.KeepsSpool, and also keeps the commits made since this takeover returned the
// file to the head of the log. A writer without the shim does not wait for the fence, and would
// otherwise have the file rescued again and again, and never let it lead.
func (r *Replica) keepsSpool(s capture.State) bool {
	return s.KeepsSpool() || (r.heldEpoch != 0 && r.takeoverRescue.epoch == r.heldEpoch && r.takeoverRescue.at == s.Shipped)
}

// applyListed takes in the listed batches, which follow the file's position.
func (r *Replica) applyListed(ctx context.Context, files []ltxlog.File) error {
	files, err := r.matchSpooled(ctx, files)
	if err != nil {
		return err
	}
	return r.log.Fetch(ctx, files, r.applier(ctx))
}

// skipPruned crosses pruned batches by the merged ranges that hold them, which spares a
// download of the whole database. It reports whether the file has moved.
func (r *Replica) skipPruned(ctx context.Context) bool {
	s := r.File.State()
	if s.Empty() || s.Tracking != capture.PositionKnown || s.Spooled > 0 || s.Unconfirmed {
		return false
	}
	files, err := r.log.All(ctx)
	files = slices.DeleteFunc(files, func(f ltxlog.File) bool { return f.Level < ltxlog.FirstRangeLevel })
	if err == nil && len(files) > 0 {
		files, err = restore.Chain(r.log, files, s.Shipped.Next, ltxlog.Newest(files))
	}
	if err == nil {
		_ = r.log.Fetch(ctx, files, r.File.Apply) // after a failure, rejoin finds another way or names the cause
	}
	return r.File.State().Shipped.Next > s.Shipped.Next
}

// applier returns File.Apply, behind a check that the batch is not a stray.
func (r *Replica) applier(ctx context.Context) func(io.Reader) error {
	return func(body io.Reader) error {
		header, body, err := batch.PeekStream(body)
		if err == nil && r.File.State().Shipped.Accepts(header) == nil {
			err = r.log.Prove(ctx, header)
		}
		if err != nil {
			return err
		}
		return r.File.Apply(body)
	}
}

// checkHead returns errDiverged unless the log's newest batch ends at the position at.
func (r *Replica) checkHead(ctx context.Context, at batch.Position) error {
	head, err := r.log.Stat(ctx, at.Next-1)
	if err == nil && head.Position() != at {
		return errDiverged
	}
	return err
}

// matchSpooled drops the spooled batches that the log already has, and returns the files
// after them. The log has them one for one if this node's own PUTs landed, or all in one
// fence if a successor recovered them from the members' tails.
func (r *Replica) matchSpooled(ctx context.Context, files []ltxlog.File) ([]ltxlog.File, error) {
	for s := r.File.State(); s.Spooled > 0 && len(files) > 0; s, files = r.File.State(), files[1:] {
		info, err := r.log.Stat(ctx, files[0].First)
		if err != nil {
			return nil, err
		}
		same := info.SameCommits(s.FirstSpooled)
		if !same && (!info.Fence || info.Post != s.Sealed.Checksum) {
			return nil, errDiverged
		}
		if err := r.log.Prove(ctx, info.Header); err != nil {
			return nil, err
		}
		if same {
			if err := r.File.Shipped(info); err != nil {
				return nil, err
			}
			continue
		}
		recovered, err := r.File.Recovered(info)
		if !recovered || err != nil {
			return nil, cmp.Or(err, errDiverged)
		}
	}
	return files, nil
}
