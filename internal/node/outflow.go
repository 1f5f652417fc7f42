package node

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/internal/replication/peer"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// subscription opens a stream.
type subscription struct {
	tail.Holdings
	Disk string `json:"disk"`
	// Window is the most bytes that may be on their way, beyond one piece.
	Window int64 `json:"window"`
	// Cascade accepts a follower as the source.
	Cascade bool `json:"cascade,omitempty"`
}

// receipt is what a follower sends back.
type receipt struct {
	Bytes   int64         `json:"bytes"`
	Applied uint64        `json:"applied_txid"`
	Vouched tail.Progress `json:"synced,omitzero"`
}

// outflow is the streams that one database serves.
type outflow struct {
	serving  sync.RWMutex // read-held by each stream
	ctx      context.Context
	status   signal // anything that a stream says has changed
	attached signal

	mu        sync.Mutex
	followers map[*follower]bool
	roster    quorum.MemberSet
	safe      tail.Offset
	vouched   map[quorum.Key]tail.Progress
}

type follower struct {
	key               quorum.Key
	received, applied atomic.Int64
	room              signal
}

const (
	// mostFollowers bounds the streams of one database.
	mostFollowers = 64
	mostHops      = 8
	// statusWait is how long a stream waits for its source to have something to say.
	statusWait = time.Second
)

var errNoSource = errors.New("that node neither leads the database nor has a stream of it")

// streamStatus returns what this node can tell a follower now.
func (r *runner) streamStatus(f *follower, cascade bool) (s tail.Status, ok bool) {
	gate := r.Control.Gate.Load()
	if gate == 0 {
		heard := r.inflow.heard.Load()
		if !cascade || heard == nil || heard.Hops >= mostHops {
			return s, false
		}
		s = *heard
		s.Sync, s.Hops = false, s.Hops+1
		return s, true
	}
	o := &r.outflow
	s = tail.Status{Epoch: gate, ShippedNext: r.shippedNext()}
	o.mu.Lock()
	defer o.mu.Unlock()
	s.Safe = tail.Offset{Epoch: gate, Batch: s.ShippedNext}
	if o.safe.Epoch == gate && o.safe.Compare(s.Safe) > 0 {
		s.Safe = o.safe
	}
	if roster, _ := r.roster(); roster.Acks > 0 && !cascade {
		for _, m := range roster.Members {
			s.Sync = s.Sync || m.Key == f.key
		}
	}
	return s, gate == r.Control.Gate.Load()
}

func (r *runner) serveStream(ctx context.Context, s *peer.Stream) error {
	o := &r.outflow
	o.serving.RLock()
	defer o.serving.RUnlock()
	if o.ctx == nil || o.ctx.Err() != nil {
		return peer.ErrNotOpen
	}
	defer context.AfterFunc(o.ctx, s.Close)()
	var sub subscription
	if err := s.Expect(&sub); err != nil {
		return err
	}
	f := &follower{key: quorum.Key{ID: s.From, Disk: sub.Disk}}
	var status tail.Status
	for until, ok := now()+statusWait, false; !ok; {
		changed := o.status.next()
		if status, ok = r.streamStatus(f, sub.Cascade); !ok && (now() >= until || !sleep(ctx, changed, redial)) {
			return errNoSource
		}
	}
	if !r.attach(f, true) {
		return fmt.Errorf("that node already serves %d followers: give some an upstream", mostFollowers)
	}
	defer r.attach(f, false)

	var reader sync.WaitGroup
	defer reader.Wait()
	defer s.Close()
	assist(&reader, func() {
		defer s.Close()
		for got := (receipt{}); s.Expect(&got) == nil; got = (receipt{}) {
			f.applied.Store(int64(got.Applied))
			if f.received.Swap(got.Bytes) != got.Bytes {
				f.room.ring()
			}
			if got.Vouched.Epoch == status.Epoch && !sub.Cascade {
				r.tally(f.key, got.Vouched)
			}
		}
	})
	return r.feed(ctx, s, f, sub, status)
}

// mostWindow bounds what a follower may ask to have on its way. What it has yet to
// be sent stays in the node's tail, so a slow follower holds no more than that.
const mostWindow = 16 << 20

func (r *runner) feed(ctx context.Context, s *peer.Stream, f *follower, sub subscription, told tail.Status) error {
	feed, window, sent := tail.NewSender(r.tail, sub.Holdings, told), min(max(sub.Window, 1), mostWindow), int64(0)
	s.Queue(told)
	recheck := time.NewTicker(statusWait)
	defer recheck.Stop()
	for {
		grown, changed, room := r.tail.Changed(), r.outflow.status.next(), f.room.next()
		status, ok := r.streamStatus(f, sub.Cascade)
		if !ok || status.Epoch != told.Epoch {
			return nil
		}
		if status != told {
			told = status
			s.Queue(status)
		}
		more := true
		for more && sent-f.received.Load() < window && s.Queued() < sendBytes {
			record, err := feed.Next(told)
			if err != nil {
				return err
			}
			if more = record != nil; more {
				s.QueueRecord(record)
				sent += int64(len(record))
				r.NodeControl.Counts.RecordsSent.Add(1)
			}
		}
		r.NodeControl.Counts.BytesSent.Add(uint64(s.Queued()))
		if err := s.Flush(); err != nil {
			return err
		}
		if !more {
			room = nil
		} else if sent-f.received.Load() < window {
			continue
		}
		select {
		case <-grown:
		case <-changed:
		case <-room:
		case <-recheck.C:
		case <-ctx.Done():
			return nil
		}
	}
}

func (r *runner) attach(f *follower, on bool) bool {
	o := &r.outflow
	defer o.attached.ring()
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.followers == nil {
		o.followers = map[*follower]bool{}
	}
	if delete(o.followers, f); on && len(o.followers) < mostFollowers {
		o.followers[f] = true
	}
	return o.followers[f]
}

// pieceSpacing is how long a piece waits while commits come faster than they are cut.
const pieceSpacing = time.Millisecond

// pump cuts each commit into a piece while anyone follows.
func (r *runner) pump(ctx context.Context) error {
	var trouble report.Once
	var toldAt time.Duration
	idle := time.NewTicker(time.Second)
	defer idle.Stop()
	defer r.file.SetStreaming(false)
	defer r.Control.InSync.Store(0)
	defer r.Control.Lag.Store(0)
	for {
		commit, attached := r.node.link.commit.Next(), r.outflow.attached.next()
		followed, counting := r.survey()
		streaming := followed && r.Control.Gate.Load() != 0
		if r.file.SetStreaming(streaming); streaming {
			r.Control.Watched.Store(1)
			before := r.Control.Commits.Load()
			streamed, err := r.file.StreamCommits()
			trouble.Set(r.Path+": stream the latest commits, which go by the bucket instead", err)
			if !streamed && !r.overdue.Swap(true) {
				r.node.work.Notify()
			}
			if !counting && r.Control.Commits.Load() != before {
				sleep(ctx, nil, pieceSpacing)
			}
		}
		if now()-toldAt > standbyCheck {
			toldAt = now()
			r.tellFollowers()
		}
		select {
		case <-commit:
		case <-attached:
			toldAt = 0
		case <-idle.C:
		case <-ctx.Done():
			return nil
		}
	}
}

// followerNote is one stream, as a status shows it.
type followerNote struct {
	Node string `json:"node"`
	TXID uint64 `json:"txid"`
}

// shownFollowers is as many as fit in the note.
const shownFollowers = 16

func (r *runner) tellFollowers() {
	notes := []followerNote{}
	r.outflow.mu.Lock()
	for f := range r.outflow.followers {
		notes = append(notes, followerNote{f.key.ID, uint64(f.applied.Load())})
	}
	r.outflow.mu.Unlock()
	_ = r.Control.Followers.Store(notes[:min(len(notes), shownFollowers)]) // it is only for show
}
