package tail

import (
	"fmt"
	"sync"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

// Holdings is where a follower stands: it has every piece from batch Base up to From.
type Holdings struct {
	Base batch.Number
	From Progress
}

// Holdings returns the unbroken run of pieces that begins the newest epoch here.
func (l *Log) Holdings() (ask Holdings) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range l.segments {
		if s.start.Epoch != ask.From.Epoch {
			ask = Holdings{Base: s.start.Batch, From: Progress{Offset: s.start}}
		}
		if s.start == ask.From.Offset && len(s.ends) > 0 {
			ask.From = s.last.End()
		}
	}
	return ask
}

// Status is what a stream says beside its pieces.
type Status struct {
	Epoch uint64
	// ShippedNext is the first batch that is not known to be in the bucket.
	ShippedNext batch.Number `json:"Landed"`
	// Safe ends the pieces that no failover can lose.
	Safe Offset
	// Sync asks the follower to make pieces durable, and say so.
	Sync bool
	// Hops counts the followers between the leader and the receiver.
	Hops uint8
}

// start returns where a stream begins. All before it is with the follower, or in the bucket.
func (a Holdings) start(s Status) Progress {
	if a.From.Epoch == s.Epoch && a.Base <= s.ShippedNext {
		return a.From
	}
	return Progress{Offset: Offset{s.Epoch, s.ShippedNext, 0}}
}

// Sender is the sending end of a stream.
type Sender struct {
	log *Log
	at  Offset
}

// NewSender starts a stream whose first message is the status s.
func NewSender(log *Log, ask Holdings, s Status) *Sender { return &Sender{log, ask.start(s).Offset} }

// Next returns the next piece to send after the status s, or nil. It skips what
// the follower can get only from the bucket, once the bucket has it.
func (f *Sender) Next(s Status) ([]byte, error) {
	record, err := f.log.Encoded(f.at)
	if record == nil && err == nil && f.at.Batch < s.ShippedNext {
		f.at = Offset{f.at.Epoch, s.ShippedNext, 0}
		record, err = f.log.Encoded(f.at)
	}
	if record == nil {
		return nil, err
	}
	p, err := Decode(record)
	f.at = p.End().Offset
	return record, err
}

// Promise is the highest epoch that a node has seen. The node helps no earlier one.
type Promise interface {
	Epoch() uint64
	// Raise makes epoch durable before Epoch shows it, unless a higher one stands.
	Raise(epoch uint64) error
}

// Receiver is the receiving end of a stream. One goroutine receives, and another may acknowledge.
type Receiver struct {
	log     *Log
	promise Promise
	ask     Holdings

	mu     sync.Mutex
	status Status
	at     Progress
}

// NewReceiver starts a stream, and returns what to ask its sender.
func NewReceiver(log *Log, promise Promise) (*Receiver, Holdings) {
	in := &Receiver{log: log, promise: promise, ask: log.Holdings()}
	return in, in.ask
}

func deposed(promise Promise, epoch uint64) bool { return promise.Epoch() > epoch }

func (in *Receiver) deposed(epoch uint64) error {
	if deposed(in.promise, epoch) {
		return fmt.Errorf("refused a stream of epoch %d, having seen epoch %d: %w", epoch, in.promise.Epoch(), ErrDeposed)
	}
	return nil
}

// ReceiveStatus takes a status.
func (in *Receiver) ReceiveStatus(s Status) error {
	if s.Epoch == 0 || (in.status.Epoch != 0 && s.Epoch != in.status.Epoch) {
		return fmt.Errorf("the stream went from epoch %d to %d", in.status.Epoch, s.Epoch)
	}
	if err := in.promise.Raise(s.Epoch); err != nil {
		return fmt.Errorf("record epoch %d on disk: %w", s.Epoch, err)
	}
	if err := in.deposed(s.Epoch); err != nil {
		return err
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.status.Epoch == 0 {
		in.at = in.ask.start(s)
	}
	in.status = s
	return nil
}

// ReceiveRecord checks a piece and stores it.
func (in *Receiver) ReceiveRecord(record []byte) error {
	p, err := Check(record)
	if err != nil {
		return err
	}
	if m := p.Offset(); m.Epoch != in.status.Epoch || (m != in.at.Offset && (m.Index != 0 || m.Batch > in.status.ShippedNext)) {
		return fmt.Errorf("the stream skipped from %v to %v", in.at.Offset, m)
	}
	if err := in.deposed(p.Origin); err != nil {
		return err
	}
	if err := in.log.Append(p.Meta, record); err != nil {
		return err
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	in.at = p.End()
	return nil
}

// Received returns the end of the last piece, and the last status.
func (in *Receiver) Received() (Progress, Status) {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.at, in.status
}

// Acknowledge makes the pieces so far durable, and returns the point up to which the
// leader may count on them.
func (in *Receiver) Acknowledge() (Progress, error) {
	at, _ := in.Received()
	return Acknowledge(in.log, in.promise, at)
}

// Acknowledge is how any node, the leader too, acknowledges the pieces up to at. A
// candidate raises the promise and then reads the log. This has the log written and
// then reads the promise. So either the candidate gets a piece, or nobody counts it.
func Acknowledge(log *Log, promise Promise, at Progress) (Progress, error) {
	if err := log.Sync(); err != nil {
		return Progress{}, fmt.Errorf("sync the commits that wait for the bucket: %w", err)
	}
	if deposed(promise, at.Epoch) {
		return Progress{}, ErrDeposed
	}
	return at, nil
}
