package serve

import (
	"context"
	"net/url"
	"sync"
	"time"

	"github.com/walrust-go/walrust/internal/http/access"
	"github.com/walrust-go/walrust/internal/http/refusal"
	"github.com/walrust-go/walrust/internal/http/route"
	"github.com/walrust-go/walrust/internal/http/session"
)

// stream is a Hrana stream. It runs on a session here, or on a stream of the
// leader's, and belongs to one request at a time.
type stream struct {
	database *database
	level    access.Level
	stored   storedSQL
	session  *session.Session
	remote   *remote

	// began is when its transaction was first seen open, or zero.
	began    time.Time
	parkedAt time.Time
	expiry   *time.Timer
}

// remote is a stream on another node.
type remote struct {
	address       *url.URL
	deposed       func() bool
	baton         string
	inTransaction bool
}

func (s *stream) inTransaction() bool {
	return (s.session != nil && s.session.InTransaction()) || (s.remote != nil && s.remote.inTransaction)
}

func (s *stream) releaseSession() {
	if s.session != nil {
		s.session.Release()
		s.session = nil
	}
}

// streams holds those that outlast a request.
type streams struct {
	limits Limits
	self   owner // this node, as its batons name it

	mu       sync.Mutex
	open     map[*stream]bool
	parked   map[string]*stream // those of open that are between requests, by baton
	stopping bool
	closed   bool
}

func (t *streams) init(limits Limits) {
	t.limits, t.open, t.parked = limits, map[*stream]bool{}, map[string]*stream{}
}

// admit makes room for a new stream. Many clients never close theirs, so the
// oldest that is in no transaction gives way.
func (t *streams) admit(s *stream) error {
	var evicted *stream
	defer func() {
		if evicted != nil {
			evicted.releaseSession()
		}
	}()
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.stopping {
		return refusal.Errorf(refusal.Unavailable, "this node is stopping, and nothing was run: try another")
	}
	if len(t.open) >= t.limits.Transactions {
		var baton string
		for candidate, other := range t.parked {
			if other.began.IsZero() && (evicted == nil || other.parkedAt.Before(evicted.parkedAt)) {
				baton, evicted = candidate, other
			}
		}
		if evicted == nil {
			return refusal.Errorf(refusal.TooManyTransactions,
				"this node has %d transactions open, and nothing was run: end some, or raise --max-transactions", len(t.open))
		}
		evicted.expiry.Stop()
		delete(t.parked, baton)
		delete(t.open, evicted)
	}
	t.open[s] = true
	return nil
}

// park keeps s for its next request, and returns the baton that names it.
func (t *streams) park(s *stream) string {
	baton, life := t.self.newBaton(), t.limits.Idle
	s.parkedAt = time.Now()
	if !s.inTransaction() {
		s.began = time.Time{}
	} else if s.began.IsZero() {
		s.began = s.parkedAt
	} else {
		life = min(life, t.limits.TransactionLife-time.Since(s.began))
	}
	t.mu.Lock()
	// The caller gets a baton all the same. Without one it would carry on in a new
	// stream, outside its transaction.
	if life <= 0 || t.closed || (s.session != nil && s.session.Broken()) {
		t.mu.Unlock()
		t.end(s)
		return baton
	}
	defer t.mu.Unlock()
	t.parked[baton] = s
	t.watch(baton, s, s.parkedAt.Add(life), s.session != nil && s.session.Writing())
	return baton
}

// leadCheck is how often a node makes sure that an open write could still commit.
const leadCheck = 100 * time.Millisecond

// watch ends a parked stream at its deadline. One that is writing ends with the
// node's lead too, because its lock would keep the node from following. It needs the lock.
func (t *streams) watch(baton string, s *stream, deadline time.Time, writing bool) {
	wait := time.Until(deadline)
	if writing {
		wait = min(wait, leadCheck)
	}
	s.expiry = time.AfterFunc(wait, func() {
		if time.Now().Before(deadline) && s.database.view.Leading() {
			t.mu.Lock()
			defer t.mu.Unlock()
			if t.parked[baton] == s {
				t.watch(baton, s, deadline, writing)
			}
		} else if t.take(baton, s.database, s.level) != nil {
			t.end(s)
		}
	})
}

// take returns the stream that baton names, once, to the kind of caller that opened it.
func (t *streams) take(baton string, d *database, level access.Level) *stream {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.parked[baton]
	if s == nil || s.database != d || s.level != level {
		return nil
	}
	delete(t.parked, baton)
	s.expiry.Stop()
	return s
}

// end closes a stream that the caller holds. A remote one expires by itself.
func (t *streams) end(s *stream) {
	s.releaseSession()
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.open, s)
}

func (t *streams) drain(ctx context.Context) {
	quiet := func() bool {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.stopping = true
		for _, s := range t.parked {
			if !s.began.IsZero() {
				return false
			}
		}
		return len(t.open) == len(t.parked)
	}
	for wait := route.NewWait(t.limits.Patience); !quiet() && wait.Again(ctx); {
	}
}

func (t *streams) close() {
	t.mu.Lock()
	parked := t.parked
	t.parked, t.stopping, t.closed = map[string]*stream{}, true, true
	t.mu.Unlock()
	for _, s := range parked {
		s.expiry.Stop()
		t.end(s)
	}
}
