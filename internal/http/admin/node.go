package admin

import (
	"errors"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// Node is what the routes show.
type Node interface {
	// Report makes no request to the bucket.
	Report() Report
	// Applied returns the lease as the node last saw it, and the last TXID of the bucket's log
	// that the node's file holds. It serves as feed.Config's Local.
	Applied(database string) (election.Lease, uint64, error)
	Store() store.Store
}

// Report is a node, in all its processes, at one moment.
type Report struct {
	Node         string
	Leading      bool
	Lease        election.Lease
	Counts       *shm.Counts
	Batches      uint64 // shipped by this node
	LagThreshold time.Duration
	Databases    []Database // sorted by name
}

// Database is one of a node's files.
type Database struct {
	Name    string
	Status  any   // as PRAGMA walrust_status gives it
	Unready error // why it cannot serve; holds no name or path, since /readyz needs no token

	Leading, Failing       bool
	TXID                   uint64
	Lag                    time.Duration
	UnshippedBytes, InSync int64
	SnapshotAt             time.Time
	Rescued                int

	Commits, RefusedNotLeader, RefusedBacklog uint64

	// Acks and AckMicros are a copy of the control block's AckWaits.
	Acks      [len(shm.LatencyBounds) + 1]uint64
	AckMicros uint64
}

func (r Report) worstLag() (worst time.Duration) {
	for _, d := range r.Databases {
		worst = max(worst, d.Lag)
	}
	return worst
}

// checkReady returns why a balancer should send this node no requests, or nil. With asLeader
// the node must also lead.
func (r Report) checkReady(asLeader bool) error {
	if len(r.Databases) == 0 {
		return errors.New("no database is open")
	}
	for _, d := range r.Databases {
		switch {
		case d.Unready != nil:
			return d.Unready
		case d.Lag > r.LagThreshold:
			return errors.New("a database lags by more than lag_threshold")
		case asLeader && !d.Leading:
			return errors.New("this node does not lead")
		}
	}
	return nil
}
