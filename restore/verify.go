package restore

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
)

// Audit is what Verify found.
type Audit struct {
	Objects int   `json:"objects"`
	Bytes   int64 `json:"bytes"`
	// TXID and Timestamp are those of the newest state, or zero if that cannot be restored.
	TXID      uint64    `json:"txid"`
	Timestamp time.Time `json:"timestamp,omitzero"`
	Problems  []string  `json:"problems"`
}

// VerifyLog reads every file, checks the links between them, and replays the newest
// state, into file unless that is nil. An error says that it could not finish.
func VerifyLog(ctx context.Context, log *ltxlog.Log, file *os.File, progress Progress) (Audit, error) {
	files, err := log.All(ctx)
	if err != nil {
		return Audit{}, err
	}
	a := &audit{Audit: Audit{Problems: []string{}}}
	if len(files) == 0 {
		return a.Audit, nil
	}
	if a.checkCoverage(log, files); len(a.Problems) > 0 { // the levels are not listed at one instant
		if files, err = log.All(ctx); err != nil {
			return Audit{}, err
		}
		a.Problems = a.Problems[:0]
		a.checkCoverage(log, files)
	}
	if err := a.read(ctx, log, slices.DeleteFunc(files, func(f ltxlog.File) bool { return f.Size == 0 }), progress); err != nil {
		return a.Audit, err
	}
	a.checkLinks()

	image := &Image{File: file, NoSums: true}
	switch err := Replay(ctx, log, image, progress); {
	case err == nil:
		a.TXID, a.Timestamp = image.Head.TXID(), image.Head.Time()
	case ltxlog.Unusable(err) || errors.Is(err, ErrHole):
		a.problem("the newest state cannot be restored: %v", err)
	default:
		return a.Audit, err
	}
	return a.Audit, nil
}

type audit struct {
	Audit
	sound []checked // highest level first
}

type checked struct {
	ltxlog.File
	info batch.Info
}

func (a *audit) problem(format string, args ...any) {
	a.Problems = append(a.Problems, fmt.Sprintf(format, args...))
}

// checkCoverage finds the batches after the oldest snapshot that no file of changes
// holds. A later snapshot hides them from a restore of the newest state.
func (a *audit) checkCoverage(log *ltxlog.Log, files []ltxlog.File) {
	points := Reachable(files)
	if len(points) == 0 || log.Foreign {
		return
	}
	next := points[0].Last + 1
	for _, f := range slices.SortedFunc(slices.Values(files), byFirst) {
		if f.First == 0 || f.Size == 0 {
			continue
		}
		if f.First > next {
			a.problem("%s is missing, and no range holds TXIDs %d to %d", log.Key(next), next.MinTXID(), (f.First - 1).MaxTXID())
		}
		next = max(next, f.Last+1)
	}
}

func (a *audit) read(ctx context.Context, log *ltxlog.Log, files []ltxlog.File, progress Progress) (failure error) {
	var total int64
	for _, f := range files {
		total += f.Size
	}
	infos, errs := make([]batch.Info, len(files)), make([]error, len(files))
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var mu sync.Mutex
	log.Each(files, func(i int, f ltxlog.File) {
		if infos[i], errs[i] = log.Check(ctx, f); ltxlog.Unusable(errs[i]) { // once may be the network
			infos[i], errs[i] = log.Check(ctx, f)
		}
		mu.Lock()
		defer mu.Unlock()
		if err := errs[i]; err != nil && !ltxlog.Gone(err) && !ltxlog.Unusable(err) && failure == nil {
			failure = err
			cancel()
		}
		if a.Objects, a.Bytes = a.Objects+1, a.Bytes+f.Size; progress != nil {
			progress(a.Bytes, total)
		}
	})
	for i, f := range files {
		if errs[i] == nil {
			a.sound = append(a.sound, checked{f, infos[i]})
		} else if !ltxlog.Gone(errs[i]) { // else pruned meanwhile
			a.problem("%v", errs[i])
		}
	}
	slices.SortStableFunc(a.sound, func(x, y checked) int { return y.Level - x.Level })
	return failure
}

// checkLinks requires all files to agree on the checksum between any two batches.
func (a *audit) checkLinks() {
	ends := map[batch.Number]checked{}
	merged := slices.DeleteFunc(slices.Clone(a.sound), func(c checked) bool { return c.Level == 0 })
	// A fence that a merged file holds may be a stray, which no restore believes.
	believed := slices.DeleteFunc(slices.Clone(a.sound), func(c checked) bool {
		return c.Level == 0 && c.info.Fence && slices.ContainsFunc(merged, func(m checked) bool { return m.First <= c.First && c.Last <= m.Last })
	})
	for _, c := range believed {
		if other, ok := ends[c.Last]; !ok {
			ends[c.Last] = c
		} else if other.info.Post != c.info.Post {
			a.problem("%s and %s end at one TXID with different checksums", other.Key, c.Key)
		}
	}
	for _, c := range believed {
		if before, ok := ends[c.First-1]; ok && c.First > 0 {
			if err := before.info.Position().Joins(c.info.Header); err != nil {
				a.problem("%s does not follow %s: %v", c.Key, before.Key, err)
			}
		}
	}
}
