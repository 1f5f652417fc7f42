package restore

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
)

// audit is one check of a whole log.
type audit struct {
	VerifyResult
	log      *ltxlog.Log
	progress Progress
	sound    []soundFile // highest level first
}

// soundFile is a file that was read whole, and matched its own checksum.
type soundFile struct {
	ltxlog.File
	info batch.Info
}

// run fills in the result. It replays the newest state into trial, unless that is nil.
func (a *audit) run(ctx context.Context, trial *os.File) error {
	files, err := a.log.All(ctx)
	if err != nil || len(files) == 0 {
		return err
	}
	a.checkCoverage(files)
	if len(a.Problems) > 0 {
		// The levels are not listed at one instant, so a compaction can look like a hole.
		if files, err = a.log.All(ctx); err != nil {
			return err
		}
		a.Problems = a.Problems[:0]
		a.checkCoverage(files)
	}
	if err := a.readAll(ctx, slices.DeleteFunc(files, isMarker)); err != nil {
		return err
	}
	a.checkChain()

	image := &Image{File: trial, NoSums: true}
	err = Replay(ctx, a.log, image, a.progress)
	switch {
	case err == nil:
		a.TXID, a.Timestamp = image.Head.TXID(), image.Head.Time()
	case ltxlog.Unusable(err) || errors.Is(err, ErrHole):
		a.problem("the newest state cannot be restored: %v", err)
	default:
		return err
	}
	return nil
}

func (a *audit) problem(format string, args ...any) {
	a.Problems = append(a.Problems, fmt.Sprintf(format, args...))
}

// checkCoverage finds the batches after the oldest snapshot that no batch file or range
// holds. A later snapshot hides such a hole from a restore of the newest state.
func (a *audit) checkCoverage(files []ltxlog.File) {
	points := Reachable(files)
	if len(points) == 0 || a.log.Foreign {
		return
	}
	next := points[0].Last + 1
	for _, f := range slices.SortedFunc(slices.Values(files), byFirst) {
		if f.First == 0 || f.Size == 0 {
			continue
		}
		if f.First > next {
			a.problem("%s is missing, and no range holds TXIDs %d to %d", a.log.Key(next), next.MinTXID(), (f.First - 1).MaxTXID())
		}
		next = max(next, f.Last+1)
	}
}

// readAll reads each file whole. It returns the first error that is not the fault of a file.
func (a *audit) readAll(ctx context.Context, files []ltxlog.File) (failure error) {
	var total int64
	for _, f := range files {
		total += f.Size
	}
	infos, errs := make([]batch.Info, len(files)), make([]error, len(files))
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var mu sync.Mutex // guards failure and the counts, and orders the calls of progress
	a.log.Each(files, func(i int, f ltxlog.File) {
		infos[i], errs[i] = a.log.Check(ctx, f)
		if ltxlog.Unusable(errs[i]) { // a single failure may be the network's fault
			infos[i], errs[i] = a.log.Check(ctx, f)
		}
		mu.Lock()
		defer mu.Unlock()
		if err := errs[i]; err != nil && !ltxlog.Gone(err) && !ltxlog.Unusable(err) && failure == nil {
			failure = err
			cancel()
		}
		a.Objects++
		a.Bytes += f.Size
		if a.progress != nil {
			a.progress(a.Bytes, total)
		}
	})
	for i, f := range files {
		if errs[i] == nil {
			a.sound = append(a.sound, soundFile{f, infos[i]})
		} else if !ltxlog.Gone(errs[i]) { // a file that is gone was pruned after the listing
			a.problem("%v", errs[i])
		}
	}
	slices.SortStableFunc(a.sound, func(x, y soundFile) int { return y.Level - x.Level })
	return failure
}

// checkChain requires all files to agree on the checksum between any two batches.
func (a *audit) checkChain() {
	ends := map[batch.Number]soundFile{}
	merged := slices.DeleteFunc(slices.Clone(a.sound), func(c soundFile) bool { return c.Level == 0 })
	// A fence that a merged file holds may be a stray, which no restore uses.
	trusted := slices.DeleteFunc(slices.Clone(a.sound), func(c soundFile) bool {
		return c.Level == 0 && c.info.Fence && slices.ContainsFunc(merged, func(m soundFile) bool { return m.First <= c.First && c.Last <= m.Last })
	})
	for _, c := range trusted {
		if other, ok := ends[c.Last]; !ok {
			ends[c.Last] = c
		} else if other.info.Post != c.info.Post {
			a.problem("%s and %s end at one TXID with different checksums", other.Key, c.Key)
		}
	}
	for _, c := range trusted {
		if before, ok := ends[c.First-1]; ok && c.First > 0 {
			if err := before.info.Position().Joins(c.info.Header); err != nil {
				a.problem("%s does not follow %s: %v", c.Key, before.Key, err)
			}
		}
	}
}
