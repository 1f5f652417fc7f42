package remote

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// maxLayers bounds the memory and the requests that one state can take.
const maxLayers = 10_000

// state is the database after one batch, as a chain of files. It never changes.
type state struct {
	batch.Info // of the last file
	log        *ltxlog.Log
	id         string // of the log; Litestream's has none
	// lineage is the same for two states only if one grew out of the other.
	lineage uint64
	layers  []*layer // oldest first
	planned int      // how many layers it had when it was last planned
}

var lineages atomic.Uint64

// sameContent reports whether both are the same database, by whatever files.
func (s *state) sameContent(other *state) bool {
	return s.Last == other.Last && s.Post == other.Post && s.PageSize == other.PageSize && s.PageCount == other.PageCount
}

func (s *state) files() []ltxlog.File {
	files := make([]ltxlog.File, len(s.layers))
	for i, l := range s.layers {
		files[i] = l.file
	}
	return files
}

// with returns the state that chain builds in the same log. It opens only the files
// that s has not opened, or that are suspect.
func (s *state) with(ctx context.Context, chain []ltxlog.File, c *cache, suspect map[string]bool) (*state, error) {
	if len(chain) > maxLayers {
		return nil, fmt.Errorf("%w: that state takes %d, and the limit is %d: run walrust compact", errTooManyFiles, len(chain), maxLayers)
	}
	known := map[ltxlog.File]*layer{}
	for _, l := range s.layers {
		if !suspect[l.file.Key] {
			known[l.file] = l
		}
	}
	layers := make([]*layer, len(chain))
	err := inParallel(ctx, len(chain), func(ctx context.Context, i int) (err error) {
		layers[i] = known[chain[i]]
		if layers[i] == nil {
			layers[i], err = openLayer(ctx, s.log, chain[i], c)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	var position batch.Position
	for _, l := range layers {
		if err := position.Joins(l.Header); err != nil {
			return nil, l.nameFile(err)
		}
		if l.mustHoldNewPages() && int64(l.PageCount) > int64(position.PageCount)+l.index.maxPages()+1 {
			return nil, l.nameFile(damaged("it grows the database to %d pages but does not hold them", l.PageCount))
		}
		position = l.Position()
	}
	next := *s
	next.Info, next.layers = layers[len(layers)-1].Info, layers
	return &next, nil
}

// mustHoldNewPages reports whether the file must hold every page that it adds to the
// database. Litestream may leave out a free page that SQLite never wrote.
func (l *layer) mustHoldNewPages() bool { return !l.Foreign || l.First == 0 }

// inParallel runs do for each number below n, and stops at the first failure.
func inParallel(ctx context.Context, n int, do func(ctx context.Context, i int) error) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var next atomic.Int64
	var workers sync.WaitGroup
	for range min(n, ltxlog.Downloads) {
		workers.Go(func() {
			for i := int(next.Add(1)) - 1; i < n && ctx.Err() == nil; i = int(next.Add(1)) - 1 {
				if err := report.Guard(func() error { return do(ctx, i) }); err != nil {
					stop(err)
				}
			}
		})
	}
	workers.Wait()
	return context.Cause(ctx)
}

// read fills page from the newest file that holds it.
func (s *state) read(ctx context.Context, pgno uint32, page []byte, ahead *readAhead) error {
	if pgno == ltx.LockPgno(s.PageSize) {
		clear(page)
		return nil
	}
	for i, l := range slices.Backward(s.layers) {
		if found, err := l.read(ctx, pgno, page, ahead); found || err != nil {
			return l.nameFile(err)
		}
		// If the database was shorter before this file, older copies of the page were truncated away.
		if i == 0 || pgno > s.layers[i-1].PageCount {
			if l.mustHoldNewPages() {
				return l.nameFile(damaged("it adds page %d to the database but does not hold it", pgno))
			}
			break
		}
	}
	clear(page)
	return nil
}
