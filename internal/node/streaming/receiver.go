package streaming

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/node/link"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/replication/peer"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/report"
)

const (
	// windowBytes is how much a follower lets be on its way.
	windowBytes = 4 << 20
	// receiptEvery bounds how often a receipt is sent that acknowledges nothing new.
	receiptEvery = 100 * time.Millisecond
)

// receiver is a follower's end of a database's stream.
type receiver struct {
	Config
	signals  *signals
	reporter report.Once
}

// receive runs one stream, with three goroutines: this one stores the records in the tail,
// one applies them, and one acknowledges them. opened says that the source sent anything.
// warning is shown in the status for as long as the stream lasts.
func (r *receiver) receive(ctx context.Context, from source, warning error) (opened bool, err error) {
	var helpers sync.WaitGroup
	defer helpers.Wait()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stream, err := r.Link.Client.Open(ctx, from.endpoint, link.RouteStream, r.DB.Options.Name)
	if err != nil {
		return false, fmt.Errorf("reach %s at %s: %w", from.id, from.endpoint.Address, err)
	}
	defer stream.Close()
	tailReceiver, holdings := tail.NewReceiver(r.Tail, r.Link.Tails)
	sub := subscription{Holdings: holdings, Disk: r.Link.Key.Disk, Window: windowBytes, Cascade: r.DB.Node.Options.Link.Upstream != ""}
	if err := stream.Send(sub); err != nil {
		return false, err
	}
	defer r.setUpstream(nil)
	var receivedBytes atomic.Int64
	for {
		var status tail.Status
		encoded, err := stream.Receive(&status)
		if err != nil {
			if cause := context.Cause(ctx); cause != nil && !errors.Is(cause, context.Canceled) {
				return false, cause // one of the other two goroutines has failed
			}
			return opened && !errors.Is(err, peer.ErrProtocol), fmt.Errorf("stream from %s: %w", from.id, err)
		}
		if err := r.store(tailReceiver, encoded, status); err != nil {
			return false, fmt.Errorf("stream from %s: %w", from.id, err)
		}
		receivedBytes.Add(int64(len(encoded)))
		r.signals.canApply.Notify()
		if !opened {
			opened = true
			r.publishSource(from.id, warning)
			helpers.Go(func() { cancel(report.Guard(func() error { return r.apply(ctx, tailReceiver) })) })
			helpers.Go(func() {
				cancel(report.Guard(func() error { return r.acknowledge(ctx, stream, tailReceiver, &receivedBytes) }))
			})
		}
	}
}

// store takes one message: a record, or a status if encoded is nil.
func (r *receiver) store(tailReceiver *tail.Receiver, encoded []byte, status tail.Status) (err error) {
	if encoded != nil {
		err = tailReceiver.ReceiveRecord(encoded)
	} else {
		err = tailReceiver.ReceiveStatus(status)
		if err == nil {
			r.setUpstream(new(status))
		}
	}
	if errors.Is(err, tail.ErrDeposed) {
		r.DB.Node.Control.Counts.StreamsRejected.Add(1)
	}
	return err
}

// setUpstream passes a status on to any followers that stream from this one.
func (r *receiver) setUpstream(status *tail.Status) {
	r.signals.upstream.Store(status)
	r.signals.statusChanged.Notify()
}

// apply writes the received records to the file, and has the database driver fill any gap from the bucket.
func (r *receiver) apply(ctx context.Context, tailReceiver *tail.Receiver) error {
	var polledFor batch.Number
	for {
		canApply := r.signals.canApply.Next()
		received, status := tailReceiver.Received()
		limit := received.Offset
		if r.DB.Control.DurableReaders.Load() && status.Safe.Compare(limit) < 0 {
			limit = status.Safe // a durable reader would have to wait for anything later
		}
		applied, err := r.File.ApplyNextRecord(limit, status.Safe)
		if err != nil && !errors.Is(err, capture.ErrUnsealed) { // the next poll deals with a local change
			return fmt.Errorf("apply the stream: %w", err)
		}
		r.File.PassShipped(status.Epoch, status.ShippedNext)
		if applied {
			r.DB.Node.Progress.Notify()
			if ctx.Err() == nil {
				continue
			}
		}
		if r.Status.Latest().Shipped.Next < status.ShippedNext && polledFor != status.ShippedNext {
			polledFor = status.ShippedNext
			r.DB.RequestPoll()
		}
		if !task.Sleep(ctx, canApply, time.Second) {
			return nil
		}
	}
}

// acknowledge sends the receipts. If the source asks for it, it first syncs the tail. A new
// acknowledgement goes out at once, and mere progress now and then.
func (r *receiver) acknowledge(ctx context.Context, stream *peer.Stream, tailReceiver *tail.Receiver, receivedBytes *atomic.Int64) error {
	var sent receipt
	var sentAt time.Duration
	for {
		changed, next := r.signals.canApply.Next(), sent
		if received, status := tailReceiver.Received(); status.WantAcks && received != sent.Synced {
			synced, err := tailReceiver.Acknowledge()
			if err != nil {
				return err
			}
			next.Synced = synced
		}
		next.Bytes, next.Applied = receivedBytes.Load(), r.Status.Latest().TXID()
		urgent := next.Synced != sent.Synced || next.Bytes-sent.Bytes > windowBytes/4
		pause := task.Forever
		switch {
		case next == sent:
		case urgent || local.Now()-sentAt >= receiptEvery:
			if err := stream.Send(next); err != nil {
				return nil // receive sees the stream's end too, and reports it
			}
			sent, sentAt = next, local.Now()
		default:
			pause = receiptEvery
		}
		if !task.Sleep(ctx, changed, pause) {
			return nil
		}
	}
}
