package remote

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/location"
	"github.com/walrust-go/walrust/internal/sys/clock"
	"github.com/walrust-go/walrust/restore"
)

// maxAppended is how many batches a chain grows by before it is planned again, to
// use the files that compaction has merged.
const maxAppended = 64

// source is one database in a store. The connections to it share the cache and the
// latest state, so that a pool polls once and never goes back in time.
type source struct {
	key   sourceKey
	store store.Store
	cache *cache
	clock clock.Clock
	users int // guarded by sources.mu

	latest     atomic.Pointer[state]
	readFailed atomic.Bool // a read has failed since latest was planned

	checking  chan struct{} // a lock whose wait can time out; guards checkedAt
	checkedAt time.Duration
}

type sourceKey struct {
	replica    location.Location
	name       string
	cacheBytes int64
}

// sources holds the sources that have connections.
var sources = struct {
	mu    sync.Mutex // guards byKey, and each source's users
	byKey map[sourceKey]*source
}{byKey: map[sourceKey]*source{}}

func newSource(key sourceKey, s store.Store) *source {
	return &source{key: key, store: metered{s}, cache: newCache(key.cacheBytes), clock: clock.System{}, checking: make(chan struct{}, 1)}
}

func acquire(ctx context.Context, key sourceKey) (*source, error) {
	sources.mu.Lock()
	defer sources.mu.Unlock()
	if sources.byKey[key] == nil {
		s, err := key.replica.Open(ctx)
		if err != nil {
			return nil, err
		}
		sources.byKey[key] = newSource(key, s)
	}
	sources.byKey[key].users++
	return sources.byKey[key], nil
}

func (s *source) release() {
	sources.mu.Lock()
	defer sources.mu.Unlock()
	s.users--
	if s.users == 0 {
		delete(sources.byKey, s.key)
		store.Close(s.store)
	}
}

// newest returns a state that was the latest at most maxAge ago.
func (s *source) newest(ctx context.Context, maxAge time.Duration) (*state, error) {
	asked := s.clock.Elapsed()
	select {
	case s.checking <- struct{}{}:
		defer func() { <-s.checking }()
	case <-ctx.Done():
		return nil, fmt.Errorf("wait for another connection's check of the log: %w", ctx.Err())
	}
	known, began := s.latest.Load(), s.clock.Elapsed()
	if s.readFailed.Swap(false) {
		s.latest.Store(nil)
		known = nil
	}
	if known != nil && asked-s.checkedAt < maxAge {
		return known, nil
	}
	next, err := s.advance(ctx, known)
	if err != nil {
		return nil, err
	}
	s.latest.Store(next)
	s.checkedAt = began
	return next, nil
}

// advance returns the latest state, given an earlier one or nil. It costs one request
// if nothing has changed. That request is a listing, because a GET
// of the next key cannot tell "not yet" from "compacted away", nor a stale leader's
// stray from the head.
func (s *source) advance(ctx context.Context, known *state) (*state, error) {
	if known == nil {
		return s.plan(ctx, restore.Goal{}, nil)
	}
	var files []ltxlog.File
	err := retry(ctx, s.cache, nil, func(attempt) (err error) {
		files, err = known.log.From(ctx, known.Last, maxAppended+2)
		return err
	})
	if err != nil {
		return nil, err
	}
	if len(files) == 0 {
		return s.plan(ctx, restore.Goal{}, known)
	}
	if files[0].Last == known.Last {
		if top := known.layers[len(known.layers)-1].file; top.Key == files[0].Key && top.Size != files[0].Size && len(files) == 1 {
			return s.plan(ctx, restore.Goal{}, nil)
		}
		files = files[1:]
	}
	switch {
	case len(files) == 0:
		return known, nil
	case len(known.layers)+len(files) > known.planned+maxAppended || !follows(known, files):
		return s.plan(ctx, restore.Goal{}, known)
	}
	next, err := known.with(ctx, append(known.files(), files...), s.cache, nil)
	if err != nil {
		return s.plan(ctx, restore.Goal{}, nil)
	}
	return next, nil
}

// follows reports whether files continue known with no gap and no marker.
func follows(known *state, files []ltxlog.File) bool {
	next := known.Last + 1
	for _, f := range files {
		if f.First != next || f.Size == 0 {
			return false
		}
		next = f.Last + 1
	}
	return true
}

// plan finds the state for goal from a listing of the whole log. It builds on known,
// if there is one and the log is still the same.
func (s *source) plan(ctx context.Context, goal restore.Goal, known *state) (found *state, err error) {
	err = retry(ctx, s.cache, nil, func(a attempt) error {
		base, err := s.findLog(ctx)
		if err != nil {
			return err
		}
		chain, err := restore.Plan(ctx, base.log, goal, a.avoid)
		if err != nil {
			return err
		}
		if known != nil && base.id != "" && base.id == known.id && chain[len(chain)-1].Last >= known.Last && len(a.suspect) == 0 {
			base = known
		}
		if found, err = base.with(ctx, chain, s.cache, a.suspect); err != nil {
			return err
		}
		found.planned = len(chain)
		return base.log.Prove(ctx, found.Header)
	})
	return found, err
}

// findLog returns the state before the first batch.
func (s *source) findLog(ctx context.Context) (*state, error) {
	log := ltxlog.New(s.store, s.key.name)
	id, err := log.ID(ctx)
	if err == nil && id == "" {
		var found bool
		found, err = log.Find(ctx)
		if err == nil && !found {
			err = ErrNoLog
		}
	}
	return &state{log: log, id: id, lineage: lineages.Add(1)}, err
}

// replan returns the same database as old, from the files that the log has now.
func (s *source) replan(ctx context.Context, old *state, a attempt) (*state, error) {
	files, err := old.log.All(ctx)
	if err != nil {
		return nil, err
	}
	files = slices.DeleteFunc(files, func(f ltxlog.File) bool { return a.avoid[f.Key] })
	chain, err := restore.Chain(old.log, files, 0, old.Last)
	if err != nil {
		return nil, &goneError{old.TXID(), "compaction or retention has removed a file of it", restore.ErrHole}
	}
	next, err := old.with(ctx, chain, s.cache, a.suspect)
	if err != nil {
		return nil, err
	}
	id, err := old.log.ID(ctx)
	if err != nil {
		return nil, err
	}
	if id != old.id || !next.sameContent(old) || replacesInPlace(old, next) {
		return nil, &goneError{old.TXID(), "another history has taken its place", nil}
	}
	next.Info, next.planned = old.Info, len(chain)
	s.latest.CompareAndSwap(old, next)
	return next, nil
}

// replacesInPlace reports whether a key of both chains has changed its bytes. In
// Litestream's log, which has no checksums, nothing else shows another history.
func replacesInPlace(old, next *state) bool {
	objects := map[string]object{}
	for _, l := range old.layers {
		objects[l.file.Key] = l.pin.object
	}
	return old.Foreign && slices.ContainsFunc(next.layers, func(l *layer) bool {
		before, ok := objects[l.file.Key]
		return ok && before != l.pin.object
	})
}

type goneError struct {
	txid   uint64
	reason string
	cause  error
}

func (e *goneError) Error() string {
	return fmt.Sprintf("the bucket no longer holds the state at TXID %d, because %s: "+
		"start a new transaction, or open a point that walrust log lists", e.txid, e.reason)
}

func (e *goneError) Unwrap() error { return e.cause }
