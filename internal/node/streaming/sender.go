package streaming

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/internal/node/ack"
	"github.com/walrust-go/walrust/internal/node/link"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/replication/peer"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
)

const (
	// maxFollowers bounds the streams of one database, and maxShown those that fit in its status.
	maxFollowers, maxShown = 64, 16
	// maxHops bounds a chain of followers that stream from each other.
	maxHops = 8
	// maxWindowBytes bounds what a follower may ask to have on its way. What it has yet to be
	// sent stays in the node's tail, so a slow follower holds no more memory than this.
	maxWindowBytes = 16 << 20
	// statusWait is how long a new stream waits for this node to lead or to have a stream itself.
	statusWait = time.Second
)

var errNoSource = errors.New("that node neither leads the database nor has a stream of it")

// sender serves the streams of one database, each in the goroutine of its request.
type sender struct {
	Config
	signals          *signals
	acks             *ack.Tracker
	followersChanged task.Notifier

	mu        sync.Mutex // guards followers
	followers map[*follower]bool
}

// follower is the other end of one stream.
type follower struct {
	key           quorum.Key
	receivedBytes atomic.Int64
	appliedTXID   atomic.Uint64
	windowOpened  task.Notifier // notified when receivedBytes rises
}

func (s *sender) serve(ctx context.Context, stream *peer.Stream) error {
	var sub subscription
	if err := stream.Expect(&sub); err != nil {
		return err
	}
	f := &follower{key: quorum.Key{ID: stream.From, Disk: sub.Disk}}
	first, err := s.awaitStatus(ctx, f, sub.Cascade)
	if err != nil {
		return err
	}
	if err := s.add(f); err != nil {
		return err
	}
	defer s.remove(f)

	var reader sync.WaitGroup
	defer reader.Wait()
	defer stream.Close()
	task.Go(&reader, func() {
		defer stream.Close()
		s.readReceipts(stream, f, sub, first.Epoch)
	})
	return s.sendRecords(ctx, stream, f, sub, first)
}

func (s *sender) awaitStatus(ctx context.Context, f *follower, cascade bool) (tail.Status, error) {
	deadline := local.Now() + statusWait
	for {
		changed := s.signals.statusChanged.Next()
		if status, ok := s.statusFor(f, cascade); ok {
			return status, nil
		}
		if local.Now() >= deadline || !task.Sleep(ctx, changed, link.MinRedial) {
			return tail.Status{}, errNoSource
		}
	}
}

// statusFor returns what this node can tell a follower now, if it can be the follower's source.
func (s *sender) statusFor(f *follower, cascade bool) (status tail.Status, ok bool) {
	fencedEpoch := s.DB.Control.FencedEpoch.Load()
	if fencedEpoch == 0 {
		upstream := s.signals.upstream.Load()
		if !cascade || upstream == nil || upstream.Hops >= maxHops {
			return status, false
		}
		status = *upstream
		status.WantAcks, status.Hops = false, status.Hops+1
		return status, true
	}
	status = tail.Status{Epoch: fencedEpoch, ShippedNext: s.Status.Latest().Shipped.Next}
	status.Safe = tail.Offset{Epoch: fencedEpoch, Batch: status.ShippedNext}
	if safe := s.acks.SafeOffset(); safe.Epoch == fencedEpoch && safe.Compare(status.Safe) > 0 {
		status.Safe = safe
	}
	if members, _ := s.acks.Members(); members.Acks > 0 && !cascade {
		status.WantAcks = slices.ContainsFunc(members.Members, func(m quorum.Member) bool { return m.Key == f.key })
	}
	return status, fencedEpoch == s.DB.Control.FencedEpoch.Load()
}

// sendRecords feeds the tail to one follower, as far as its window allows. sent is the first status.
func (s *sender) sendRecords(ctx context.Context, stream *peer.Stream, f *follower, sub subscription, sent tail.Status) error {
	tailSender, counts := tail.NewSender(s.Tail, sub.Holdings, sent), &s.DB.Node.Control.Counts
	windowBytes, sentBytes := min(max(sub.Window, 1), maxWindowBytes), int64(0)
	hasRoom := func() bool { return sentBytes-f.receivedBytes.Load() < windowBytes }
	stream.Queue(sent)
	recheck := time.NewTicker(statusWait)
	defer recheck.Stop()
	for {
		grown, statusChanged, windowOpened := s.Tail.Changed(), s.signals.statusChanged.Next(), f.windowOpened.Next()
		status, ok := s.statusFor(f, sub.Cascade)
		if !ok || status.Epoch != sent.Epoch {
			return nil
		}
		if status != sent {
			sent = status
			stream.Queue(status)
		}
		caughtUp := false
		for !caughtUp && hasRoom() && stream.Queued() < link.FlushBytes {
			encoded, err := tailSender.Next(sent)
			if err != nil {
				return err
			}
			caughtUp = encoded == nil
			if !caughtUp {
				stream.QueueRecord(encoded)
				sentBytes += int64(len(encoded))
				counts.RecordsSent.Add(1)
			}
		}
		counts.BytesSent.Add(uint64(stream.Queued()))
		if err := stream.Flush(); err != nil {
			return err
		}
		if caughtUp {
			windowOpened = nil // room is of no use until the tail grows
		} else if hasRoom() {
			continue
		}
		select {
		case <-grown:
		case <-statusChanged:
		case <-windowOpened:
		case <-recheck.C:
		case <-ctx.Done():
			return nil
		}
	}
}

// readReceipts returns when the stream ends.
func (s *sender) readReceipts(stream *peer.Stream, f *follower, sub subscription, epoch uint64) {
	for {
		var r receipt
		if err := stream.Expect(&r); err != nil {
			return
		}
		f.appliedTXID.Store(r.Applied)
		previous := f.receivedBytes.Swap(r.Bytes)
		if previous != r.Bytes {
			f.windowOpened.Notify()
		}
		if r.Synced.Epoch == epoch && !sub.Cascade {
			s.countAck(f.key, r.Synced)
		}
	}
}

// countAck gives a member's acknowledgement to the tracker, and wakes whatever that concerns.
func (s *sender) countAck(member quorum.Key, synced tail.Progress) {
	moved := s.acks.Acknowledge(member, synced)
	if moved.Counters {
		s.DB.Node.Progress.Notify()
	}
	if moved.SafeOffset {
		s.signals.statusChanged.Notify()
	}
}

func (s *sender) add(f *follower) error {
	defer s.followersChanged.Notify()
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.followers) >= maxFollowers {
		return fmt.Errorf("that node already serves %d followers: give some an upstream", maxFollowers)
	}
	s.followers[f] = true
	return nil
}

func (s *sender) remove(f *follower) {
	defer s.followersChanged.Notify()
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.followers, f)
}

func (s *sender) connected() []*follower {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.followers))
}

// publishFollowers lists the streams in the control block, for the database's status.
func (s *sender) publishFollowers() {
	list := []local.StreamStatus{}
	for _, f := range s.connected() {
		list = append(list, local.StreamStatus{Node: f.key.ID, TXID: f.appliedTXID.Load()})
	}
	_ = s.DB.Control.Followers.Store(list[:min(len(list), maxShown)]) // nothing depends on it
}
