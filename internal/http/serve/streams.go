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

// stream is a Hrana stream. It runs on a session here, or on a remote stream at the leader. It
// belongs to one request at a time, and to streams between requests.
type stream struct {
	database *database
	level    access.Level
	stored   storedSQL
	session  *session.Session
	remote   *remote

	// txBegan is when its transaction was first seen open, or zero if none is.
	txBegan   time.Time
	idleSince time.Time
	expiry    *time.Timer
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

// streams holds the streams that outlast a request.
type streams struct {
	limits Limits
	self   owner // this node, as its batons name it

	mu       sync.Mutex // guards the fields below, and the streams in idle
	open     map[*stream]bool
	idle     map[string]*stream // those of open that are between requests, by baton
	stopping bool               // no new stream is admitted
	closed   bool               // no stream is kept after its request
}

func (t *streams) init(limits Limits) {
	t.limits, t.open, t.idle = limits, map[*stream]bool{}, map[string]*stream{}
}

// admit registers a new stream. Many clients never close their streams, so at the limit it
// evicts the stream that has been idle longest outside a transaction.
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
		for candidate, other := range t.idle {
			if other.txBegan.IsZero() && (evicted == nil || other.idleSince.Before(evicted.idleSince)) {
				baton, evicted = candidate, other
			}
		}
		if evicted == nil {
			return refusal.Errorf(refusal.TooManyTransactions,
				"this node has %d transactions open, and nothing was run: end some, or raise --max-transactions", len(t.open))
		}
		evicted.expiry.Stop()
		delete(t.idle, baton)
		delete(t.open, evicted)
	}
	t.open[s] = true
	return nil
}

// keepIdle keeps s for its next request, and returns the baton that names it.
func (t *streams) keepIdle(s *stream) string {
	baton, timeout := t.self.newBaton(), t.limits.IdleTimeout
	s.idleSince = time.Now()
	if !s.inTransaction() {
		s.txBegan = time.Time{}
	} else if s.txBegan.IsZero() {
		s.txBegan = s.idleSince
	} else {
		timeout = min(timeout, t.limits.TransactionTimeout-time.Since(s.txBegan))
	}
	t.mu.Lock()
	// The caller gets a baton even if the stream ends here. Without one it would carry on in a
	// new stream, outside its transaction.
	if timeout <= 0 || t.closed || (s.session != nil && s.session.Broken()) {
		t.mu.Unlock()
		t.end(s)
		return baton
	}
	defer t.mu.Unlock()
	t.idle[baton] = s
	t.scheduleExpiry(baton, s, s.idleSince.Add(timeout), s.session != nil && s.session.Writing())
	return baton
}

// leadCheckInterval is how often a node checks that an idle write transaction could still
// commit.
const leadCheckInterval = 100 * time.Millisecond

// scheduleExpiry ends an idle stream at its deadline. A stream that is writing also ends when
// the node stops leading, because its write lock would keep the node from following. The
// caller holds mu.
func (t *streams) scheduleExpiry(baton string, s *stream, deadline time.Time, writing bool) {
	wait := time.Until(deadline)
	if writing {
		wait = min(wait, leadCheckInterval)
	}
	s.expiry = time.AfterFunc(wait, func() {
		if time.Now().Before(deadline) && s.database.view.Leading() {
			t.mu.Lock()
			defer t.mu.Unlock()
			if t.idle[baton] == s {
				t.scheduleExpiry(baton, s, deadline, writing)
			}
		} else if t.take(baton, s.database, s.level) != nil {
			t.end(s)
		}
	})
}

// take removes and returns the idle stream that baton names, or nil. A baton works once, and
// only at the access level that opened its stream.
func (t *streams) take(baton string, d *database, level access.Level) *stream {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.idle[baton]
	if s == nil || s.database != d || s.level != level {
		return nil
	}
	delete(t.idle, baton)
	s.expiry.Stop()
	return s
}

// end closes a stream that the caller holds. Its remote stream, if any, expires by itself.
func (t *streams) end(s *stream) {
	s.releaseSession()
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.open, s)
}

func (t *streams) drain(ctx context.Context) {
	drained := func() bool {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.stopping = true
		for _, s := range t.idle {
			if !s.txBegan.IsZero() {
				return false
			}
		}
		return len(t.open) == len(t.idle)
	}
	for wait := route.NewWait(t.limits.LeaderWait); !drained() && wait.Again(ctx); {
	}
}

func (t *streams) close() {
	t.mu.Lock()
	idle := t.idle
	t.idle, t.stopping, t.closed = map[string]*stream{}, true, true
	t.mu.Unlock()
	for _, s := range idle {
		s.expiry.Stop()
		t.end(s)
	}
}
