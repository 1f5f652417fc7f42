package remote

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/restore"
)

// Newest asks Seek for the end of the log.
const Newest = ^batch.Number(0)

// ErrLost marks the failures of a walk that no retry can fix.
var ErrLost = errors.New("cannot follow the log")

// Walk goes through a log in the smallest steps that it still holds, and reads the
// database at each. It serves one goroutine. After an error, Seek again.
type Walk struct {
	log   *ltxlog.Log
	cache *cache
	ahead readAhead
	avoid map[string]bool // strays, and files that were damaged
	// seen is the last position reached. Another checksum there reveals another history.
	seen  batch.Position
	id    string
	state *state
	files []ltxlog.File // as last listed
}

// NewWalk returns a walk through the log of the database called name.
func NewWalk(s store.Store, name string, cacheBytes int64) *Walk {
	return &Walk{log: ltxlog.New(s, name), cache: newCache(cacheBytes), ahead: readAhead{limitBytes: cacheBytes / 8}, avoid: map[string]bool{}}
}

// At describes the file that the walk has last passed. Before the first it is zero.
func (w *Walk) At() batch.Info { return w.state.Info }

// Next is the first batch that the state lacks.
func (w *Walk) Next() batch.Number {
	if len(w.state.layers) == 0 {
		return 0
	}
	return w.state.Last + 1
}

// Seek goes to the latest state before batch next that the log can give. If there is
// none, that is the empty database.
func (w *Walk) Seek(ctx context.Context, next batch.Number) error {
	id, err := w.log.ID(ctx)
	switch {
	case err != nil:
		return err
	case w.id != "" && id != w.id:
		return fmt.Errorf("%w: it has been deleted, or replaced by another database's; start again with no TXID", ErrLost)
	case id == "":
		return ErrNoLog
	}
	w.id, w.state = id, &state{log: w.log}
	if err := w.list(ctx); err != nil {
		return err
	}
	end := batch.Number(0)
	if len(w.files) > 0 {
		end = ltxlog.Newest(w.files) + 1
	}
	if next > end && next != Newest {
		return fmt.Errorf("%w: it ends at TXID %d, before the one to resume from; give a TXID from this database's feed, "+
			"or from PRAGMA walrust_sync", ErrLost, uint64(end)*batch.Span)
	}
	for _, point := range slices.Backward(restore.Reachable(w.usable())) {
		if point.Last < next {
			return w.jump(ctx, point.Last)
		}
	}
	return nil
}

func (w *Walk) list(ctx context.Context) (err error) {
	w.files, err = w.log.All(ctx)
	return err
}

func (w *Walk) usable() []ltxlog.File {
	return slices.DeleteFunc(slices.Clone(w.files), func(f ltxlog.File) bool { return f.Size == 0 || w.avoid[f.Key] })
}

func (w *Walk) jump(ctx context.Context, last batch.Number) error {
	chain, err := restore.Chain(w.log, w.usable(), 0, last)
	if err == nil {
		err = w.enter(ctx, chain)
	}
	w.state.planned = len(chain)
	return err
}

func (w *Walk) enter(ctx context.Context, chain []ltxlog.File) error {
	next, err := w.state.with(ctx, chain, w.cache, nil)
	if err == nil {
		err = w.log.Prove(ctx, next.Header)
	}
	if err != nil {
		return w.avoidFile(err)
	}
	at := next.Position()
	if at.Next == w.seen.Next && at.Checksum != w.seen.Checksum {
		return fmt.Errorf("%w: another history has taken its place; start again with no TXID", ErrLost)
	}
	w.state, w.seen = next, at
	return nil
}

// avoidFile makes the next Seek do without the file that caused err, if one file did.
func (w *Walk) avoidFile(err error) error {
	if file, named := errors.AsType[*ltxlog.FileError](err); named {
		w.cache.forget(file.Key)
		if errors.Is(err, ltxlog.ErrStray) || errors.Is(err, batch.ErrDamaged) || errors.Is(err, batch.ErrChain) {
			w.avoid[file.Key] = true
		}
	}
	return err
}

// Move is how a step went.
type Move int

// The moves.
const (
	Stayed  Move = iota // the log ends before the batch
	Stepped             // over one file
	Jumped              // to the first state after batches that the log no longer holds
)

// Step goes to the first state that includes batch next. Without thorough, it may take
// a batch that has been pruned for one that is yet to come.
func (w *Walk) Step(ctx context.Context, next batch.Number, thorough bool) (Move, error) {
	if len(w.files) == 0 || ltxlog.Newest(w.files) < next {
		if found, err := w.poll(ctx, next, thorough); !found || err != nil {
			return Stayed, err
		}
	}
	if len(w.state.layers) > w.state.planned+maxAppended {
		err := w.list(ctx)
		if err == nil {
			err = w.jump(ctx, w.state.Last)
		}
		if err != nil {
			return Stayed, err
		}
	}
	var best *ltxlog.File
	files := w.usable()
	for i, f := range files {
		if f.Level != ltxlog.SnapshotLevel && f.First <= w.Next() && f.Last >= next && (best == nil || f.Last < best.Last) {
			best = &files[i]
		}
	}
	if best != nil {
		return Stepped, w.enter(ctx, append(w.state.files(), *best))
	}
	for _, point := range restore.Reachable(files) {
		if point.Last >= next {
			return Jumped, w.jump(ctx, point.Last)
		}
	}
	return Stayed, fmt.Errorf("%w: %s is missing or damaged, and no later snapshot repairs it; run walrust verify", restore.ErrHole, w.log.Key(next))
}

// poll reports whether the log has reached batch next. If so, it updates w.files.
func (w *Walk) poll(ctx context.Context, next batch.Number, thorough bool) (bool, error) {
	file := w.log.FileOf(0, next, next)
	obj, err := w.log.Store.Get(ctx, file.Key)
	switch {
	case err == nil:
		_ = obj.Close()
		file.Size = obj.Size
		if file.Size > 0 && !w.avoid[file.Key] {
			w.files = []ltxlog.File{file}
			return true, nil
		}
	case !errors.Is(err, store.ErrNotFound):
		return false, err
	case !thorough:
		return false, nil
	default:
		// The newest batch is never pruned.
		later, err := w.log.From(ctx, max(next, 1)-1, 2)
		if err == nil && len(later) == 0 && next > 0 {
			err = errors.New("the log has lost its newest batches")
		}
		if err != nil || len(later) == 0 || ltxlog.Newest(later) < next {
			return false, err
		}
	}
	return true, w.list(ctx)
}

// Written visits the number of each page in the last file.
func (w *Walk) Written(ctx context.Context, visit func(pgno uint32)) error {
	l := w.state.layers[len(w.state.layers)-1]
	for n := range l.index.blocks() {
		b, err := l.block(ctx, n)
		if err != nil {
			return w.avoidFile(l.nameFile(err))
		}
		for _, pgno := range b.pgnos {
			visit(pgno)
		}
	}
	return nil
}

// Read fills page from the present state.
func (w *Walk) Read(ctx context.Context, pgno uint32, page []byte) error {
	return w.avoidFile(w.state.read(ctx, pgno, page, &w.ahead))
}
