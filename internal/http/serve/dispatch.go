package serve

import (
	"context"
	"time"

	"github.com/walrust-go/walrust/internal/http/access"
	"github.com/walrust-go/walrust/internal/http/refusal"
	"github.com/walrust-go/walrust/internal/http/route"
	"github.com/walrust-go/walrust/internal/http/session"
)

// catchUpTimeout is how long a follower waits to show a caller's write, before it forwards the
// read to the leader.
const catchUpTimeout = 100 * time.Millisecond

// dispatch runs a call's work on the node that its stream is tied to, or picks a node if the
// stream is tied to none.
func (d *database) dispatch(ctx context.Context, c *call, s *stream) (answer, error) {
	if s.remote == nil && !s.inTransaction() && len(c.work) == 0 {
		return answer{}, nil
	}
	if s.remote == nil && (s.session == nil || s.session.Movable()) {
		c.asksOutcome = c.baton != "" && c.id != nil
		return d.dispatchMovable(ctx, c, s, nil)
	}
	var a answer
	var err error
	switch {
	case s.remote != nil:
		a, err = d.forward(ctx, c, s, *s.remote, c.id != nil)
	case !s.inTransaction() && !d.view.LeadsFor(c.bookmark) && d.needsAnotherNode(ctx, c, s):
		err = errExpired
	default:
		a, err = d.run(ctx, c, s, c.id != nil)
	}
	unknown := refusal.Code(err) == refusal.OutcomeUnknown
	switch {
	case c.id != nil && (unknown || refusal.TryAgain(err)):
		s.releaseSession()
		s.remote, c.asksOutcome = nil, true
		return d.dispatchMovable(ctx, c, s, err)
	case refusal.TryAgain(err):
		return a, errExpired
	}
	return a, err
}

// needsAnotherNode reports whether a stream that is tied to this follower cannot run the call
// here: the call writes, or this node lacks the caller's writes.
func (d *database) needsAnotherNode(ctx context.Context, c *call, s *stream) bool {
	needs := s.session.Inspect(c.work)
	return (c.level == access.Write && needs.Writes) || !d.caughtUp(ctx, c, needs)
}

// caughtUp reports whether this node shows the writes that the caller has made, after a short
// wait if need be.
func (d *database) caughtUp(ctx context.Context, c *call, needs session.Needs) bool {
	return !needs.Data || d.view.Reach(ctx, d.bookmarkFor(c), catchUpTimeout)
}

// bookmarkFor returns the bookmark that a call's reads must reach. A caller that sends none is
// assumed to have made every write that this node has forwarded.
func (d *database) bookmarkFor(c *call) string {
	// A relay's bookmark may be the relaying node's, and older than this node's.
	if own := d.forwarded.Get(); c.relayed && route.Covers(own, c.bookmark) {
		return own
	}
	if c.bookmark != "" || c.direct {
		return c.bookmark
	}
	return d.forwarded.Get()
}

// dispatchMovable runs a call whose stream is tied to no node: here if it can, and else on the
// leader, for which it waits. earlier is the error of a previous attempt, or nil.
func (d *database) dispatchMovable(ctx context.Context, c *call, s *stream, earlier error) (answer, error) {
	if err := d.connect(s); err != nil {
		return answer{}, err
	}
	needs := s.session.Inspect(c.work)
	writes := c.level == access.Write && (needs.Writes || c.asksOutcome || (c.id != nil && needs.Sets))
	// A transaction cannot move once it has read, so it starts where it can write.
	needsLeader := writes || (c.level == access.Write && !c.closes && (needs.Begins || needs.Sets))

	for wait := route.NewWait(d.Limits.LeaderWait); ; {
		var a answer
		var err error
		once := c.id != nil && writes
		switch {
		case d.view.LeadsFor(c.bookmark) || (!needsLeader && d.caughtUp(ctx, c, needs)):
			a, err = d.run(ctx, c, s, once)
			if refusal.Code(err) == refusal.NotLeader {
				writes, needsLeader = true, true // a SELECT can write, through a function
				s.releaseSession()
			}
		case c.direct:
			err = refusal.Errorf(refusal.NotLeader, "this node does not lead, and nothing was run: ask the leader")
		default:
			a, err = d.forwardNew(ctx, c, s, once || !needsLeader)
		}

		unknown := refusal.Code(err) == refusal.OutcomeUnknown
		switch {
		case unknown && c.id != nil:
			earlier = err
		case !refusal.TryAgain(err):
			return a, err
		}
		switch {
		case !c.direct && wait.Again(ctx):
		case refusal.Code(earlier) == refusal.OutcomeUnknown:
			return a, earlier
		case c.direct:
			return a, err
		default:
			return a, refusal.Errorf(refusal.Unavailable, "no leader took the request in %s, and nothing was written: %v", d.Limits.LeaderWait, err)
		}
	}
}

// connect gives the stream a session on this node, unless it has one.
func (d *database) connect(s *stream) (err error) {
	if s.session != nil {
		return nil
	}
	pool := &d.reader
	if s.level == access.Write {
		pool = &d.writer
	}
	if s.session, err = pool.Get(); err != nil {
		return refusal.Errorf(refusal.Unavailable, "nothing was run: %v", err)
	}
	return nil
}

// run runs a call's work on this node.
func (d *database) run(ctx context.Context, c *call, s *stream, once bool) (answer, error) {
	err := d.connect(s)
	if err != nil {
		return answer{}, err
	}
	var outcome session.Outcome
	switch {
	case once && c.baton != "":
		outcome, err = s.session.CommitOnce(*c.id, c.work)
	case once:
		outcome, err = s.session.RunOnce(ctx, *c.id, c.work)
	default:
		outcome, err = s.session.Run(ctx, c.work)
	}
	a := answer{results: outcome.Results}
	if outcome.Committed {
		a.bookmark = d.view.Bookmark()
	}
	return a, err
}
