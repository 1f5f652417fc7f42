package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/locate"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
)

var (
	// ErrNoDatabase says that the store answered, and has no database at the URL. It comes
	// from ToFile, Points, Verify and shipper.Compact, and reaches the OnError of vfs/remote.
	// An outage, a missing bucket and a fault of the destination never match it.
	ErrNoDatabase = locate.ErrNoDatabase
	// ErrEmpty says that the log holds no batch: the database has never been written to,
	// or its LTX files have all been deleted.
	ErrEmpty = errors.New("the log is empty")
	// ErrHole says that no chain of files reaches a point that the log should hold.
	// The error names the missing object.
	ErrHole = ltxlog.ErrHole
	// ErrTooEarly says that the goal lies before every point that the log holds. The error
	// names the earliest point.
	ErrTooEarly = errors.New("the log does not go back that far")
)

// Goal is the latest state that a restore may reach. The zero value is the newest.
type Goal struct {
	TXID uint64 // or 0 for any
	Time time.Time
	// Strict makes it an error that a file which the point needs is lost or damaged.
	// Otherwise an earlier point will do, if the log goes on past the damage.
	Strict bool
}

// Plan returns the files to apply, in order, to come as close to goal as the log
// allows without passing it. It uses no file whose key is in avoid.
func Plan(ctx context.Context, log *ltxlog.Log, goal Goal, avoid map[string]bool) ([]ltxlog.File, error) {
	files, err := log.All(ctx)
	if err != nil {
		return nil, err
	}
	if len(files) == 0 {
		return nil, ErrEmpty
	}
	usable := slices.DeleteFunc(slices.Clone(files), func(f ltxlog.File) bool { return f.Size == 0 || avoid[f.Key] })
	if goal.TXID == 0 && goal.Time.IsZero() {
		return Chain(log, usable, 0, ltxlog.Newest(files))
	}

	points, err := pointsUpTo(ctx, log, stoppingPoints(files), goal)
	if err != nil {
		return nil, err
	}
	for _, point := range slices.Backward(points) {
		chain, err := chainTo(ctx, log, usable, point, goal)
		if !errors.Is(err, ErrHole) {
			return chain, err
		}
		if required, failure := isRequired(ctx, log, usable, point, goal); required || failure != nil {
			return nil, cmp.Or(failure, err)
		}
	}
	return nil, tooEarlyError(ctx, log, usable)
}

// chainTo returns the chain that ends at point, without any snapshot dated after the goal. A
// snapshot read from a live database, as Litestream's are, carries the time when it was
// taken, and not the time of its last batch.
func chainTo(ctx context.Context, log *ltxlog.Log, files []ltxlog.File, point ltxlog.File, goal Goal) ([]ltxlog.File, error) {
	chain, err := Chain(log, files, 0, point.Last)
	if err != nil || goal.Time.IsZero() || chain[len(chain)-1] == point {
		return chain, err
	}
	last := chain[len(chain)-1]
	if header, err := log.Header(ctx, last); err != nil || !header.After(goal.Time) {
		return chain, err
	}
	return chainTo(ctx, log, slices.DeleteFunc(slices.Clone(files), func(f ltxlog.File) bool { return f == last }), point, goal)
}

// isRequired reports whether a point that no chain reaches is a loss, so that the restore
// must fail. Otherwise compaction has merged the point away, and an earlier one will do.
func isRequired(ctx context.Context, log *ltxlog.Log, files []ltxlog.File, point ltxlog.File, goal Goal) (bool, error) {
	merged := slices.ContainsFunc(files, func(f ltxlog.File) bool { return f.First <= point.Last && point.Last < f.Last })
	switch {
	case !merged:
		return true, nil
	case !goal.Strict || point.First == 0: // a snapshot only adds a point to those of the ranges
		return false, nil
	case point.Level > 0:
		return true, nil
	}
	header, err := log.Header(ctx, point)
	return !header.Fence, err // a fence may be a stray
}

// isMarker reports whether f is the empty object that stands in the place of a pruned fence.
func isMarker(f ltxlog.File) bool { return f.Size == 0 }

func byFirst(a, b ltxlog.File) int { return cmp.Compare(a.First, b.First) }
func byLast(a, b ltxlog.File) int  { return cmp.Compare(a.Last, b.Last) }

// stoppingPoints returns one file for each state that a restore may stop at, oldest first.
func stoppingPoints(files []ltxlog.File) []ltxlog.File {
	points := slices.DeleteFunc(slices.Clone(files), isMarker)
	slices.SortStableFunc(points, byLast)
	points = slices.CompactFunc(points, func(a, b ltxlog.File) bool { return a.Last == b.Last })
	if oldest, ok := oldestSnapshot(files); ok {
		points = slices.DeleteFunc(points, func(f ltxlog.File) bool { return f.Last < oldest.Last })
	}
	return points
}

// Reachable returns one file for each state to which a chain of files leads, oldest first.
func Reachable(files []ltxlog.File) (points []ltxlog.File) {
	files = slices.DeleteFunc(slices.Clone(files), isMarker)
	slices.SortStableFunc(files, byLast)
	var next batch.Number
	for _, f := range files {
		if f.First <= next && f.Last >= next {
			points, next = append(points, f), f.Last+1
		}
	}
	return points
}

func oldestSnapshot(files []ltxlog.File) (oldest ltxlog.File, ok bool) {
	for _, f := range files {
		if f.First == 0 && f.Size > 0 && (!ok || f.Last < oldest.Last) {
			oldest, ok = f, true
		}
	}
	return oldest, ok
}

// pointsUpTo returns the points that are no later than goal. The header of the last one has been
// read and found early enough, so a clock that once stepped back cannot make a restore too late.
func pointsUpTo(ctx context.Context, log *ltxlog.Log, points []ltxlog.File, goal Goal) ([]ltxlog.File, error) {
	if goal.TXID != 0 {
		points = slices.DeleteFunc(slices.Clone(points), func(f ltxlog.File) bool { return log.TXID(f.Last) > goal.TXID })
	}
	if goal.Time.IsZero() {
		return points, nil
	}
	low, high := 0, len(points) // points[:low] are early enough, and points[high:] are not
	for low < high {
		middle := (low + high) / 2
		header, err := log.Header(ctx, points[middle])
		switch {
		case errors.Is(err, batch.ErrDamaged):
			points, high = slices.Delete(slices.Clone(points), middle, middle+1), high-1
		case err != nil:
			return nil, err
		case header.After(goal.Time):
			high = middle
		default:
			low = middle + 1
		}
	}
	return points[:low], nil
}

// tooEarlyError returns the error for a goal that lies before every point.
func tooEarlyError(ctx context.Context, log *ltxlog.Log, files []ltxlog.File) error {
	oldest, ok := oldestSnapshot(files)
	if !ok {
		return fmt.Errorf("%w: it has no whole snapshot", ErrHole)
	}
	header, err := log.Header(ctx, oldest)
	if err != nil {
		return err
	}
	return fmt.Errorf("%w: its earliest point is TXID %d, at %s", ErrTooEarly, log.TXID(oldest.Last),
		header.Time().Format(time.RFC3339Nano))
}

// Chain returns the fewest files that hold the batches from first to end. A file may
// begin inside the one before it, since it holds the last version of each page.
func Chain(log *ltxlog.Log, files []ltxlog.File, first, end batch.Number) ([]ltxlog.File, error) {
	files = slices.DeleteFunc(slices.Clone(files), func(f ltxlog.File) bool { return f.Size == 0 || f.Last > end })
	slices.SortStableFunc(files, byFirst)
	var chain []ltxlog.File
	for next := first; next <= end; {
		var best *ltxlog.File
		for ; len(files) > 0 && files[0].First <= next; files = files[1:] {
			if files[0].Last >= next && (best == nil || files[0].Last > best.Last) {
				best = &files[0]
			}
		}
		if best == nil {
			return nil, fmt.Errorf("%w: %s is missing or empty, and no other file covers it; "+
				"put it back from the bucket's versions, or restore to an earlier point", ErrHole, log.Key(next))
		}
		chain, next = append(chain, *best), best.Last+1
	}
	return chain, nil
}
