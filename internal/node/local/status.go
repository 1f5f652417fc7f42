package local

import (
	"cmp"
	"sync"
	"time"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// OpenTries is how many failures in a row an open waits through. Each is bounded by the store's timeouts.
const OpenTries = 3

// DatabaseStatus is what the process that runs a database publishes in its control block.
// Processes of other releases read it, so its JSON names are fixed. Those that say Tail mean
// the spool, and not the peer link's tail.
type DatabaseStatus struct {
	ID              string // of the log
	Shipped, Sealed batch.Position
	SealedCommits   uint64 // the control block's Commits at Sealed
	Spooled         int    `json:"Tail"` // batches sealed and not yet shipped
	SpoolBytes      int64  `json:"TailBytes"`
	// SpooledUnixMilli is when the oldest spooled batch was sealed.
	SpooledUnixMilli int64         `json:"TailUnixMilli"`
	CurrentAt        time.Duration // when the file was last known to be at the head of the log
	Quiet            bool          // the log is polled only when the lease hints at a change

	Ahead     capture.Ahead `json:",omitzero"`
	Source    string        // the node that the database streams from
	LinkError string

	SnapshotUnixMilli int64  // 0 unless this node leads
	CompactionError   string `json:"HistoryError"`

	// Attempted says that the driver has tried at least once to compare the file with the log.
	Attempted bool `json:"Stepped"`
	HasData   bool
	Error     string
	Failures  int  // in a row; a failure that no retry can cure counts as OpenTries
	Permanent bool `json:",omitempty"` // no retry can cure Error
	Refused   bool // the file must not be served
	// Adopting says that a replacement waits to become the next commit, so opens wait too.
	Adopting bool `json:",omitempty"`
	// RescuePaused says that Error is shipper.ErrRescuePaused.
	RescuePaused bool `json:",omitempty"`
}

// TXID is that of the last commit that is sealed, or that a follower has applied from a stream.
func (s DatabaseStatus) TXID() uint64 { return max(s.Sealed.TXID(), s.Ahead.TXID()) }

// Status returns the latest status from the database driver, in whichever process that runs.
func (d *Database) Status() (status DatabaseStatus) {
	d.Control.Status.Load(&status)
	return status
}

// UnsealedCommits counts the commits made since the last batch in status.
func (d *Database) UnsealedCommits(status DatabaseStatus) uint64 {
	return max(d.Control.Commits.Load(), status.SealedCommits) - status.SealedCommits
}

// Lag is the age of the oldest spooled batch or, on a follower that has fallen behind
// its polls, the time since it was last at the head of the log.
func (d *Database) Lag(status DatabaseStatus) time.Duration {
	if status.Spooled > 0 {
		return max(time.Since(time.UnixMilli(status.SpooledUnixMilli)), 0)
	}
	if status.Quiet { // it is as current as the lease whose hints it waits for
		lease := d.Node.LeaseStatus()
		status.CurrentAt, status.Error = max(status.CurrentAt, lease.CurrentAt), cmp.Or(status.Error, lease.Error)
	}
	stale := Now() - status.CurrentAt
	if d.Leading() || (status.Error == "" && stale < d.Options.PollInterval+time.Second) {
		return 0
	}
	return stale
}

// Publisher is the one writer of a database's status, which the goroutines of its runner share.
type Publisher struct {
	db *Database

	mu     sync.Mutex // guards latest, and orders the writes to the control block
	latest DatabaseStatus
}

// NewPublisher publishes nothing until the first Update.
func NewPublisher(db *Database) *Publisher {
	return &Publisher{db: db, latest: DatabaseStatus{CurrentAt: Now()}}
}

// Latest returns the status. Unlike capture.File's State, it does not wait for a seal in progress.
func (p *Publisher) Latest() DatabaseStatus {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.latest
}

// Update changes the status and publishes it. change runs under the Publisher's lock.
func (p *Publisher) Update(change func(*DatabaseStatus)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change(&p.latest)
	if err := p.db.Control.Status.Store(p.latest); err != nil {
		report.Errorf("%s: publish the status: %v", p.db.Path, err)
	}
}

// StreamStatus is one stream that a database serves. A list of them is in its control block.
type StreamStatus struct {
	Node string `json:"node"`
	TXID uint64 `json:"txid"`
}
