// Package local is what every part of a node shares inside one process: the node's identity,
// options and store, the control blocks that it shares with the node's other processes, and
// the statuses that are published in them. Package node builds these values, and hands them
// to the drivers. Nothing here starts a goroutine.
//
// The only lock is the Publisher's, and no other lock is taken under it.
package local

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/clock"
	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// StopTimeout bounds the flush and the release of the lease in a graceful stop.
const StopTimeout = 10 * time.Second

// Now reads the clock that all times in the control blocks are on.
func Now() time.Duration { return clock.System{}.Elapsed() }

// Node is one node as one of its processes sees it.
type Node struct {
	ID      string
	Dir     string // of the node's own files
	Replica string // the replica URL, as messages show it
	Options config.Node
	Store   store.Store
	// LeasePoll is how often a follower reads the lease.
	LeasePoll time.Duration

	Region  *shm.Region[shm.Node]
	Control *shm.Node // the memory of Region

	// Election wakes the lease driver, Work the database drivers, and Progress whoever waits
	// for either. Each reaches every process of the node.
	Election, Work, Progress *shm.Notifier

	// RunsLease says that the lease driver, and so the link's listener, is in this process.
	RunsLease atomic.Bool
	// Retiring says that the node's last process is stopping, so the node must not claim the lease.
	Retiring atomic.Bool
	// DirectLease, if set, is the lease as this process has read it, because the process that
	// runs the lease has stopped publishing.
	DirectLease atomic.Pointer[election.Lease]
}

// LeaseStatus is what the lease driver publishes in the node's control block.
type LeaseStatus struct {
	Node  string         // the node's id
	Lease election.Lease // as last read or written
	// Decided says that the node leads, or knows why it will not for now.
	Decided bool
	// Held says that the node holds the lease, though its databases may not see the epoch yet.
	Held bool
	// Joined is the opposite of election.View's Newcomer. Prospect and ClaimAt are the view's.
	Joined   bool
	Prospect election.Prospect
	ClaimAt  time.Duration
	// Retiring says that the lease driver's process is ending, and took itself for the node's last.
	Retiring bool

	Error     string
	Failures  int    // of the elector, in a row
	LinkError string // which leaves replication to the bucket
	// CurrentAt is when the lease was last read or written.
	CurrentAt time.Duration
	// Withdrawn says that the node was withdrawn when it decided.
	Withdrawn bool
}

// LeaseStatus returns the latest status from the lease driver, in whichever process that runs.
func (n *Node) LeaseStatus() (status LeaseStatus) {
	n.Control.Status.Load(&status)
	return status
}

// ErrWithdrawn says why a withdrawn node does not claim the lease.
var ErrWithdrawn = errors.New("this node will not take the lease, because its application does not answer walrust proxy: " +
	"start the application, or check the proxy's --target and --health-path")

// Withdrawn reports whether a proxy keeps the node from claiming the lease for now.
func (n *Node) Withdrawn() bool {
	return n.Options.Role == config.RoleAuto && n.Region.Any(shm.Withdrawn)
}

// LinkStatus is what the link's listener publishes in the node's control block.
type LinkStatus struct {
	quorum.Endpoint
	Port int // the one that is bound, which the advertised address may not show
}

// Endpoint returns where other nodes reach this one. Its address is empty if the node does not listen.
func (n *Node) Endpoint() quorum.Endpoint {
	var status LinkStatus
	n.Control.Link.Load(&status)
	return status.Endpoint
}

// CanStreamFrom reports whether lease names another node, with a peer link to connect to.
func (n *Node) CanStreamFrom(lease election.Lease) bool {
	return !lease.Released && lease.Link.Address != "" && lease.Link != n.Endpoint()
}

// RequestLeaseRead has the lease driver read the lease now, ahead of its next poll or renewal.
func (n *Node) RequestLeaseRead() {
	n.Control.ReadLease.Asked.Add(1)
	n.Election.Notify()
}

// RequestAbdication has the lease driver step down, and returns the ticket that it will answer.
func (n *Node) RequestAbdication() (ticket uint64) {
	ticket = n.Control.Abdicate.Asked.Add(1)
	n.Election.Notify()
	return ticket
}

// RejectEpoch has the lease driver give up any epoch up to this one, and claim only a higher one.
func (n *Node) RejectEpoch(epoch uint64) {
	shm.Raise(&n.Control.RejectedEpoch, epoch)
	n.Election.Notify()
}

// Await returns when check reports done or fails, or when ctx ends. It calls check
// whenever Progress is notified, and at least every recheck.
func (n *Node) Await(ctx context.Context, recheck time.Duration, check func() (done bool, err error)) error {
	ticker := time.NewTicker(recheck)
	defer ticker.Stop()
	for {
		progress := n.Progress.Next()
		if done, err := check(); done || err != nil {
			return err
		}
		select {
		case <-progress:
		case <-ticker.C:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Event logs one of the events that docs/operations.md defines. Those below a warning need the verbose option.
func (n *Node) Event(level report.Level, name string, fields ...any) {
	if level == report.Warn || n.Options.Admin.Verbose {
		report.Event(level, name, append([]any{"node", n.ID}, fields...)...)
	}
}

// ShortHash turns names into eight characters that are safe in a file name.
func ShortHash(parts ...string) string {
	sum := sha256.Sum256([]byte(strings.Join(parts, "\x00")))
	return hex.EncodeToString(sum[:4])
}

// FileNameOf returns the name of a database's entry in a directory of the node's own files.
func FileNameOf(database string) string { return ShortHash(database) + ShortHash(database, "") }

// Unwritable explains a failure to make a side file.
func Unwritable(err error) error {
	return fmt.Errorf("walrust needs a writable directory, with free space, for its side files: %w", durable.Explain(err))
}

// NodeControlPath returns the file of the control block of the node whose own files are in dir.
func NodeControlPath(dir string) string { return filepath.Join(dir, "board") }

// TailsPath returns the store of tails of the node whose own files are in dir.
func TailsPath(dir string) string { return filepath.Join(dir, "tails") }
