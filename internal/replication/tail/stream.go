package tail

import (
	"fmt"
	"sync"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

// Holdings is what a follower has when it subscribes: every record from the start of batch
// Base up to From. It crosses the peer link as JSON.
type Holdings struct {
	Base batch.Number
	From Progress
}

// Holdings returns the unbroken run of records that starts at the first batch of the newest
// epoch in the log.
func (l *Log) Holdings() (holdings Holdings) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range l.segments {
		if s.start.Epoch != holdings.From.Epoch {
			holdings = Holdings{Base: s.start.Batch, From: Progress{Offset: s.start}}
		}
		if s.start == holdings.From.Offset && len(s.ends) > 0 {
			holdings.From = s.last.End()
		}
	}
	return holdings
}

// Status is the message that a sender puts between records. It crosses the peer link as JSON.
type Status struct {
	// Epoch is that of the leader whose records these are. It is fixed for a stream.
	Epoch uint64
	// ShippedNext is the first batch that is not known to be in the bucket.
	ShippedNext batch.Number `json:"Landed"`
	// Safe is the end of the records that no failover can lose.
	Safe Offset
	// WantAcks asks the follower to sync the records that it gets, and acknowledge them.
	WantAcks bool `json:"Sync"`
	// Hops counts the followers between the leader and the receiver.
	Hops uint8
}

// start returns where a stream begins. The follower or the bucket has every record before
// that.
func (h Holdings) start(s Status) Progress {
	if h.From.Epoch == s.Epoch && h.Base <= s.ShippedNext {
		return h.From
	}
	return Progress{Offset: Offset{s.Epoch, s.ShippedNext, 0}}
}

// Sender is the sending end of a stream.
type Sender struct {
	log  *Log
	next Offset // of the record to send next
}

// NewSender starts a stream to a follower with those holdings. first is its first message.
func NewSender(log *Log, holdings Holdings, first Status) *Sender {
	return &Sender{log: log, next: holdings.start(first).Offset}
}

// Next returns the next encoded record, or nil if there is none yet. sent is the last status
// sent. Next skips a batch that the log lacks once that status says that the bucket has it.
func (s *Sender) Next(sent Status) ([]byte, error) {
	encoded, err := s.log.Encoded(s.next)
	if encoded == nil && err == nil && s.next.Batch < sent.ShippedNext {
		s.next = Offset{s.next.Epoch, sent.ShippedNext, 0}
		encoded, err = s.log.Encoded(s.next)
	}
	if encoded == nil {
		return nil, err
	}
	record, err := Decode(encoded)
	s.next = record.End().Offset
	return encoded, err
}

// Promise is the highest epoch that a node has seen. The node neither accepts nor acknowledges
// a record of an earlier epoch.
type Promise interface {
	Epoch() uint64
	// Raise records epoch, unless the promise is already higher. The epoch is synced before
	// Epoch returns it.
	Raise(epoch uint64) error
}

// Receiver is the receiving end of a stream. One goroutine receives, and another may acknowledge.
type Receiver struct {
	log      *Log
	promise  Promise
	holdings Holdings

	// mu guards status and received. Only the receiving goroutine writes them, so it reads
	// them without mu.
	mu       sync.Mutex
	status   Status
	received Progress
}

// NewReceiver starts a stream, and returns the holdings to subscribe with.
func NewReceiver(log *Log, promise Promise) (*Receiver, Holdings) {
	r := &Receiver{log: log, promise: promise, holdings: log.Holdings()}
	return r, r.holdings
}

func deposed(promise Promise, epoch uint64) bool { return promise.Epoch() > epoch }

func (r *Receiver) checkEpoch(epoch uint64) error {
	if deposed(r.promise, epoch) {
		return fmt.Errorf("refused a stream of epoch %d, having seen epoch %d: %w", epoch, r.promise.Epoch(), ErrDeposed)
	}
	return nil
}

// ReceiveStatus accepts a status, after raising the promise to its epoch.
func (r *Receiver) ReceiveStatus(s Status) error {
	if s.Epoch == 0 || (r.status.Epoch != 0 && s.Epoch != r.status.Epoch) {
		return fmt.Errorf("the stream went from epoch %d to %d", r.status.Epoch, s.Epoch)
	}
	if err := r.promise.Raise(s.Epoch); err != nil {
		return fmt.Errorf("record epoch %d on disk: %w", s.Epoch, err)
	}
	if err := r.checkEpoch(s.Epoch); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.status.Epoch == 0 {
		r.received = r.holdings.start(s)
	}
	r.status = s
	return nil
}

// ReceiveRecord checks a record and appends it to the log. The record must follow the last
// one, or begin a batch before which the bucket has everything.
func (r *Receiver) ReceiveRecord(encoded []byte) error {
	record, err := Check(encoded)
	if err != nil {
		return err
	}
	offset := record.Offset()
	followsBucket := offset.Index == 0 && offset.Batch <= r.status.ShippedNext
	if offset.Epoch != r.status.Epoch || (offset != r.received.Offset && !followsBucket) {
		return fmt.Errorf("the stream skipped from %v to %v", r.received.Offset, offset)
	}
	if err := r.checkEpoch(record.Origin); err != nil {
		return err
	}
	if err := r.log.Append(record.Meta, encoded); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.received = record.End()
	return nil
}

// Received returns the end of the last record, and the last status.
func (r *Receiver) Received() (Progress, Status) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.received, r.status
}

// Acknowledge syncs the records so far, and returns the progress up to which the
// leader may count on them.
func (r *Receiver) Acknowledge() (Progress, error) {
	at, _ := r.Received()
	return Acknowledge(r.log, r.promise, at)
}

// Acknowledge is how any node, the leader included, acknowledges the records up to at.
//
// The order matters. A candidate first raises a node's promise and then reads its log.
// Acknowledge first syncs the log and then reads the promise. So either the candidate gets a
// record, or that record is never acknowledged.
func Acknowledge(log *Log, promise Promise, at Progress) (Progress, error) {
	if err := log.Sync(); err != nil {
		return Progress{}, fmt.Errorf("sync the commits that wait for the bucket: %w", err)
	}
	if deposed(promise, at.Epoch) {
		return Progress{}, ErrDeposed
	}
	return at, nil
}
