package node

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/replication/peer"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// inflow is the stream that a follower receives.
type inflow struct {
	heard   atomic.Pointer[tail.Status] // nil with no stream
	moved   signal                      // the stream or the file has
	trouble report.Once
}

const (
	window = 4 << 20
	// upstreamRetry is how often a follower that has fallen back looks for its upstream.
	upstreamRetry = 5 * time.Second
	// quietOutage is how long a link may be down, as it is at each failover, before that is reported.
	quietOutage = 2 * time.Second
)

// followLink keeps a stream open whenever another node leads.
func (r *runner) followLink(ctx context.Context) error {
	var lostAt time.Duration
	for leader := uint64(0); ; {
		wake, pause := r.node.work.Next(), time.Hour
		if serial := r.NodeControl.LeaderChanges.Load(); serial != leader {
			leader, lostAt = serial, now()
		}
		var err error
		if r.Epoch() == 0 {
			if lease := r.node.note().Lease; r.node.followable(lease) {
				var opened bool
				if opened, err = r.followSource(ctx, leader, lease); opened {
					lostAt, err = now(), nil
				}
				pause = min(max(redial, (now()-lostAt)/2), slowestRedial)
			}
		}
		if err == nil || now()-lostAt > quietOutage {
			r.linked("", err)
		}
		// Other work rings the bell too.
		for until := now() + pause; now() < until && r.NodeControl.LeaderChanges.Load() == leader; wake = r.node.work.Next() {
			if !sleep(ctx, wake, min(until-now(), time.Second)) {
				return nil
			}
		}
		if ctx.Err() != nil {
			return nil
		}
	}
}

// linked publishes where the database streams from, and what is amiss.
func (r *runner) linked(source string, err error) {
	if source == "" && err != nil {
		err = fmt.Errorf("no stream, so following by the bucket: %w", err)
	}
	r.mu.Lock()
	same := r.latest.Source == source && r.latest.LinkError == "" && err == nil
	r.mu.Unlock()
	if !same {
		r.update(func(note *databaseNote) { note.Source, note.LinkError = source, r.inflow.trouble.Set(r.Path, err) })
	}
}

// followSource streams from the upstream or else the leader, until either changes.
func (r *runner) followSource(ctx context.Context, leader uint64, lease election.Lease) (opened bool, err error) {
	var helpers sync.WaitGroup
	defer helpers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	assist(&helpers, func() {
		defer cancel()
		for wake := r.node.work.Next(); r.NodeControl.LeaderChanges.Load() == leader && sleep(ctx, wake, time.Second); {
			wake = r.node.work.Next()
		}
	})
	var fallback error
	if upstream := r.node.options.Link.Upstream; upstream != "" && upstream != lease.InstanceID && upstream != lease.Link.Address {
		id, at, err := r.findUpstream(ctx, lease, upstream)
		if err == nil {
			if opened, err = r.receive(ctx, id, at, nil); opened {
				return true, err
			}
		}
		fallback = fmt.Errorf("upstream %s is not streaming, so this node streams from the leader: %w", upstream, err)
		assist(&helpers, func() {
			defer cancel()
			for sleep(ctx, nil, upstreamRetry) && !r.upstreamAnswers(ctx, lease, upstream) {
			}
		})
	}
	return r.receive(ctx, lease.InstanceID, lease.Link, fallback)
}

// findUpstream looks a follower up by its id or its link's address.
func (r *runner) findUpstream(ctx context.Context, lease election.Lease, upstream string) (string, quorum.Endpoint, error) {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	nodes, err := election.Registrations(ctx, r.node.store)
	var found election.Registration
	for _, n := range nodes {
		if (n.InstanceID == upstream || n.Link.Address == upstream || n.Address == upstream) && n.InstanceID != r.node.id &&
			n.InstanceID != lease.InstanceID && n.Link.Address != "" && n.LastSeen.After(found.LastSeen) {
			found = n
		}
	}
	if err == nil && found.InstanceID == "" {
		err = errors.New("no other follower with a listen option has that id or address")
	}
	return found.InstanceID, found.Link, err
}

func (r *runner) upstreamAnswers(ctx context.Context, lease election.Lease, upstream string) bool {
	_, at, err := r.findUpstream(ctx, lease, upstream)
	if err != nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, answerWait)
	defer cancel()
	s, err := r.node.link.client.Open(ctx, at, routeStream, r.options.Name)
	if err != nil {
		return false
	}
	defer s.Close()
	return s.Send(subscription{Holdings: r.tail.Holdings(), Cascade: true}) == nil && s.Expect(&tail.Status{}) == nil
}

// receive runs one stream. It reports whether the source had anything to say.
func (r *runner) receive(ctx context.Context, id string, at quorum.Endpoint, amiss error) (opened bool, err error) {
	var helpers sync.WaitGroup
	defer helpers.Wait()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	s, err := r.node.link.client.Open(ctx, at, routeStream, r.options.Name)
	if err != nil {
		return false, fmt.Errorf("reach %s at %s: %w", id, at.Address, err)
	}
	defer s.Close()
	intake, ask := tail.NewReceiver(r.tail, r.node.link.shelf)
	if err := s.Send(subscription{Holdings: ask, Disk: r.node.link.key.Disk, Window: window, Cascade: r.node.options.Link.Upstream != ""}); err != nil {
		return false, err
	}
	defer r.outflow.status.ring()
	defer r.inflow.heard.Store(nil)
	var received atomic.Int64
	for {
		var status tail.Status
		record, err := s.Receive(&status)
		if err != nil {
			if cause := context.Cause(ctx); cause != nil && !errors.Is(cause, context.Canceled) {
				return false, cause
			}
			return opened && !errors.Is(err, peer.ErrProtocol), fmt.Errorf("stream from %s: %w", id, err)
		}
		if record != nil {
			err = intake.ReceiveRecord(record)
			received.Add(int64(len(record)))
		} else if err = intake.ReceiveStatus(status); err == nil {
			r.inflow.heard.Store(&status)
			r.outflow.status.ring()
		}
		if errors.Is(err, tail.ErrDeposed) {
			r.NodeControl.Counts.StreamsRejected.Add(1)
		}
		if err != nil {
			return false, fmt.Errorf("stream from %s: %w", id, err)
		}
		if r.inflow.moved.ring(); !opened {
			opened = true
			r.linked(id, amiss)
			helpers.Go(func() { cancel(report.Guard(func() error { return r.applyStream(ctx, intake) })) })
			helpers.Go(func() { cancel(report.Guard(func() error { return r.acknowledge(ctx, s, intake, &received) })) })
		}
	}
}

// applyStream moves the file along the stream, and has the bucket fill any gap.
func (r *runner) applyStream(ctx context.Context, intake *tail.Receiver) error {
	var hurried batch.Number
	for {
		moved := r.inflow.moved.next()
		at, status := intake.Received()
		limit := at.Offset
		if r.Control.DurableReaders.Load() && status.Safe.Compare(limit) < 0 {
			limit = status.Safe
		}
		advanced, err := r.file.ApplyNextRecord(limit, status.Safe)
		if err != nil && !errors.Is(err, capture.ErrUnsealed) { // which the next poll mends
			return fmt.Errorf("apply the stream: %w", err)
		}
		if r.file.PassShipped(status.Epoch, status.ShippedNext); advanced {
			r.node.progress.Notify()
			if ctx.Err() == nil {
				continue
			}
		}
		if r.shippedNext() < status.ShippedNext && hurried != status.ShippedNext {
			hurried = status.ShippedNext
			r.Control.PollNow.Store(true)
			r.node.work.Notify()
		}
		if !sleep(ctx, moved, time.Second) {
			return nil
		}
	}
}

// acknowledge tells the source what is synced at once, and the rest now and then.
func (r *runner) acknowledge(ctx context.Context, s *peer.Stream, intake *tail.Receiver, received *atomic.Int64) error {
	var told receipt
	var toldAt time.Duration
	for {
		moved, next := r.inflow.moved.next(), told
		if at, status := intake.Received(); status.Sync && at != told.Vouched {
			var err error
			if next.Vouched, err = intake.Acknowledge(); err != nil {
				return err
			}
		}
		next.Bytes, next.Applied = received.Load(), r.appliedTXID()
		pause := time.Hour
		if next.Vouched != told.Vouched || next.Bytes-told.Bytes > window/4 || (next != told && now()-toldAt >= standbyCheck) {
			if s.Send(next) != nil {
				return nil // the receiver learns why
			}
			told, toldAt = next, now()
		} else if next != told {
			pause = standbyCheck
		}
		if !sleep(ctx, moved, pause) {
			return nil
		}
	}
}

func (r *runner) appliedTXID() uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.latest.txid()
}

// runLink starts the database's part of the link. The streams that it serves end with ctx.
func (r *runner) runLink(ctx context.Context) (wait func()) {
	o := &r.outflow
	o.serving.Lock()
	o.ctx = ctx
	o.serving.Unlock()
	work := []func(context.Context) error{r.pump, r.vouchForSelf, r.followLink}
	if r.node.options.Link.Listen != "" && !r.node.runsLease.Load() {
		work = append(work, r.serveSocket)
	}
	for _, f := range work {
		supervise(ctx, &r.helpers, r.Path, func() bool { return true }, f)
	}
	return func() {
		o.serving.Lock()
		defer o.serving.Unlock()
		o.ctx = nil
	}
}
