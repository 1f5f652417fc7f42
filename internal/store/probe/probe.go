// Package probe finds out whether a store honours conditional writes. A store that
// does not would give two leaders and no error, so a node runs the probe before it
// leads. The probe tries small PUTs; s3store probes its multipart uploads itself.
package probe

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/walrust-go/walrust/internal/store"
)

// Dir holds the keys of probes. What stays behind there is safe to delete.
const Dir = "probe/"

const (
	racers         = 4
	cleanupTimeout = 2 * time.Second

	throttlePause     = 1100 * time.Millisecond
	throttledAttempts = 3
)

// ErrUnsafe says that the store's answers prove that it cannot hold the lease safely.
var ErrUnsafe = errors.New("walrust will not lead on this store, because without conditional writes two nodes could both lead")

// Conditions returns nil if s honours If-None-Match and If-Match, and an error
// wrapping ErrUnsafe if it does not. Any other error proves nothing either way,
// and the caller tries again.
//
// It takes five round trips: a race to create a key, a race to replace it, two
// late writes that must lose, and a delete that may fail.
func Conditions(ctx context.Context, s store.Store) error {
	id, err := uuid.NewRandom()
	if err != nil {
		return fmt.Errorf("name the probe: %w", err)
	}
	p := &prober{store: s, key: Dir + id.String()}
	defer p.cleanUp(ctx)

	absent := store.Condition{Absent: true}
	first, err := p.race(ctx, absent)
	if err != nil {
		return err
	}
	match := store.Condition{ETag: first}
	if _, err := p.race(ctx, match); err != nil {
		return err
	}
	return p.late(ctx, absent, match)
}

type prober struct {
	store   store.Store
	key     string
	writes  int  // so far; numbers the bodies, so that no two share an ETag
	reached bool // the key is known to exist
}

type outcome struct {
	cond store.Condition
	etag string
	err  error
}

// race has several writers compete under a condition that holds, and returns
// the ETag of the one that may win.
func (p *prober) race(ctx context.Context, cond store.Condition) (string, error) {
	var winners []string
	var unclear error
	for _, o := range p.putAll(ctx, slices.Repeat([]store.Condition{cond}, racers)) {
		switch {
		case o.err == nil:
			winners = append(winners, o.etag)
		case errors.Is(o.err, errors.ErrUnsupported):
			return "", unsafeStore("it does not implement %s (%v)", header(cond), o.err)
		case !errors.Is(o.err, store.ErrCondition):
			unclear = o.err
		}
	}
	switch {
	case len(winners) > 1:
		return "", unsafeStore("it let %d of %d racing writes with %s succeed", len(winners), racers, header(cond))
	case len(winners) == 1:
		// Correct stores refuse some losers of a race with 409 or 429, so those statuses
		// must not fail the probe.
		return winners[0], nil
	case unclear != nil:
		return "", fmt.Errorf("probe %s: %w", header(cond), unclear)
	}
	return "", unsafeStore("it refused every write with %s though the condition held", header(cond))
}

// late writes under conditions that ceased to hold before the writes began.
// They go in turn: AWS answers overlapping ones with 409, which proves nothing.
func (p *prober) late(ctx context.Context, conds ...store.Condition) error {
	var unclear error
	for _, cond := range conds {
		o := p.putAll(ctx, []store.Condition{cond})[0]
		if o.err == nil {
			return unsafeStore("it ignored %s and overwrote an object", header(o.cond))
		}
		if !errors.Is(o.err, store.ErrCondition) {
			unclear = fmt.Errorf("probe %s: %w", header(o.cond), o.err)
		}
	}
	return unclear
}

// putAll makes one write for each condition, all at once. Some stores allow one
// write a second to a key, which a probe started afresh would exceed again, so
// throttled writes are repeated here unless a write has won.
func (p *prober) putAll(ctx context.Context, conds []store.Condition) []outcome {
	var finished []outcome
	for attempt := 1; ; attempt++ {
		var throttled []outcome
		won := false
		for _, o := range p.putOnce(ctx, conds) {
			won = won || o.err == nil
			if isThrottled(o.err) {
				throttled = append(throttled, o)
			} else {
				finished = append(finished, o)
			}
		}
		if won || len(throttled) == 0 || attempt == throttledAttempts {
			return append(finished, throttled...)
		}
		select {
		case <-time.After(throttlePause):
		case <-ctx.Done():
			return append(finished, throttled...)
		}
		conds = nil
		for _, o := range throttled {
			conds = append(conds, o.cond)
		}
	}
}

// isThrottled recognises a 429, after which nothing was written.
func isThrottled(err error) bool {
	var reply interface{ HTTPStatusCode() int }
	return errors.As(err, &reply) && reply.HTTPStatusCode() == http.StatusTooManyRequests
}

func (p *prober) putOnce(ctx context.Context, conds []store.Condition) []outcome {
	outcomes := make([]outcome, len(conds))
	var writers sync.WaitGroup
	start := make(chan struct{})
	for i, cond := range conds {
		p.writes++
		body := store.Bytes(fmt.Appendf(nil, "walrust probe, write %d\n", p.writes))
		writers.Go(func() {
			<-start
			etag, err := p.store.Put(ctx, p.key, body, cond)
			outcomes[i] = outcome{cond, etag, err}
		})
	}
	close(start)
	writers.Wait()
	for _, o := range outcomes {
		p.reached = p.reached || o.err == nil || errors.Is(o.err, store.ErrCondition)
	}
	return outcomes
}

// cleanUp deletes the key, unless the store never answered: that would be one more wait.
func (p *prober) cleanUp(ctx context.Context) {
	if !p.reached {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
	defer cancel()
	_ = p.store.Delete(ctx, p.key)
}

func header(cond store.Condition) string {
	if cond.Absent {
		return "If-None-Match"
	}
	return "If-Match"
}

func unsafeStore(format string, args ...any) error {
	return fmt.Errorf("%w: %s; use a store that supports conditional PUT", ErrUnsafe, fmt.Sprintf(format, args...))
}
