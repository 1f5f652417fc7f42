// Package streaming carries one database's commits over the peer link, ahead of the bucket.
//
// On a leader, the producer cuts each commit into a record in the node's tail, and the sender
// feeds that tail to each follower and passes their acknowledgements to an ack.Tracker. On a
// follower, the receiver stores the records, applies them to the file, and acknowledges them.
// A follower can also be the sender for further followers. The database's runner owns all three.
//
// Lock order: Streams.serving, which a stream holds for reading for its whole life, comes
// after the node's registry and peer.Serve's lock, and before every other. The sender's lock is never held with another.
package streaming

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/node/ack"
	"github.com/walrust-go/walrust/internal/node/link"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/replication/peer"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
)

// Config is what the streams of one database work with.
type Config struct {
	DB     *local.Database
	Link   *link.Link
	Status *local.Publisher
	File   *capture.File
	Tail   *tail.Log // the node's own, of this database
	// RequestSeal has the database driver seal and ship soon.
	RequestSeal func()
}

// Streams is one database's part in the peer link. The zero value refuses streams until Start.
type Streams struct {
	signals signals

	serving sync.RWMutex // guards sender and ctx
	sender  *sender      // nil while stopped
	ctx     context.Context
}

// signals is how the receiver, the sender and the file wake each other.
type signals struct {
	// canApply is notified when the receiver has a new record or status, or the file has changed.
	canApply task.Notifier
	// statusChanged is notified when the tail.Status that the sender sends may have changed.
	statusChanged task.Notifier
	// upstream is the last status that the receiver got, or nil while it has no stream.
	upstream atomic.Pointer[tail.Status]
}

// Start starts the goroutines, which end with ctx. The streams that Serve is serving end then
// too, and the function that Start returns waits for those.
func (s *Streams) Start(ctx context.Context, workers *sync.WaitGroup, config Config) (wait func()) {
	node := config.DB.Node
	acks := ack.NewTracker(node.Control, config.DB.Control, func() quorum.MemberSet { return node.LeaseStatus().Lease.MemberSet })
	sender := &sender{Config: config, signals: &s.signals, acks: acks, followers: map[*follower]bool{}}
	producer := &producer{Config: config, sender: sender, acks: acks}
	receiver := &receiver{Config: config, signals: &s.signals}
	s.setSender(ctx, sender)

	task.Supervise(ctx, workers, config.DB.Path, producer.run)
	task.Supervise(ctx, workers, config.DB.Path, producer.acknowledgeOwnTail)
	task.Supervise(ctx, workers, config.DB.Path, receiver.run)
	if node.Options.Link.Listen != "" && !node.RunsLease.Load() {
		task.Supervise(ctx, workers, config.DB.Path, func(ctx context.Context) error {
			return config.Link.ServeRelayed(ctx, config.DB.Options.Name, s.Serve)
		})
	}
	return func() { s.setSender(ctx, nil) }
}

func (s *Streams) setSender(ctx context.Context, sender *sender) {
	s.serving.Lock()
	defer s.serving.Unlock()
	s.ctx, s.sender = ctx, sender
}

// Serve sends the database's records to one follower, until the stream or the epoch ends.
func (s *Streams) Serve(ctx context.Context, stream *peer.Stream) error {
	s.serving.RLock()
	defer s.serving.RUnlock()
	if s.sender == nil || s.ctx.Err() != nil {
		return peer.ErrNotOpen
	}
	defer context.AfterFunc(s.ctx, stream.Close)()
	return s.sender.serve(ctx, stream)
}

// FileChanged is called after each change to the file's state has been published. With
// shipped, the file's position in the log has moved.
func (s *Streams) FileChanged(shipped bool) {
	if shipped {
		s.signals.statusChanged.Notify()
	}
	s.signals.canApply.Notify()
}
