package election

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/locate"
	"github.com/walrust-go/walrust/internal/store"
)

// ErrNoLease says that no node has claimed the lease at a URL. Usually the URL is wrong,
// or has a database's name after the replica.
var ErrNoLease = errors.New("there is no lease at this URL: check it, and start a node there")

// LeaderOptions are the options of Leader. All may be left zero.
type LeaderOptions struct {
	// Endpoint and Region locate an S3-compatible store. The defaults come from the URL,
	// then $WALRUST_ENDPOINT and $WALRUST_REGION, then as in the AWS CLI.
	Endpoint, Region string
}

// LeaderInfo describes the node that holds the lease, or held it last.
type LeaderInfo struct {
	// InstanceID and Address are the node's node and address options.
	InstanceID, Address string
	// Epoch and SessionID identify the claim. Epoch rises with each claim.
	Epoch     uint64
	SessionID string
	// ClaimedAt and RenewedAt are by the node's own clock.
	ClaimedAt, RenewedAt time.Time
	// TTL is how long the lease lasts without renewal.
	TTL time.Duration
	// Solo says that the node has role=solo, so its lease never expires.
	Solo bool
	// Released says that the node no longer holds the lease, and no other has claimed it yet.
	Released bool
	// Record is the whole lease, in the format of leader.json.
	Record json.RawMessage
}

// HeldAt reports whether the lease is neither released nor expired at now. It compares the
// clocks of two machines, so it suits routing and monitoring, and cannot serve as a lock.
func (l LeaderInfo) HeldAt(now time.Time) bool {
	return !l.Released && (l.Solo || now.Sub(l.RenewedAt) < l.TTL)
}

// Leader returns the node that holds the lease of the replica at url, or held it last:
// LeaderInfo.HeldAt tells which. It returns ErrNoLease if no node has ever held it.
func Leader(ctx context.Context, url string, options LeaderOptions) (LeaderInfo, error) {
	s, err := locate.Replica(ctx, url, options.Endpoint, options.Region)
	if err != nil {
		return LeaderInfo{}, err
	}
	defer store.Close(s)
	return readLeader(ctx, s)
}

func readLeader(ctx context.Context, s store.Store) (LeaderInfo, error) {
	lease, etag, err := ReadLease(ctx, s)
	if err != nil {
		return LeaderInfo{}, err
	}
	if etag == "" {
		return LeaderInfo{}, ErrNoLease
	}
	record, err := json.Marshal(lease)
	if err != nil {
		return LeaderInfo{}, fmt.Errorf("encode the lease: %w", err)
	}
	return LeaderInfo{InstanceID: lease.InstanceID, Address: lease.Address, Epoch: lease.Epoch, SessionID: lease.SessionID,
		ClaimedAt: lease.ClaimedAt, RenewedAt: lease.RenewedAt, TTL: lease.TTL(), Solo: lease.Solo, Released: lease.Released,
		Record: record}, nil
}

// FollowersOptions are the options of Followers. All may be left zero.
type FollowersOptions struct {
	// Endpoint and Region are as in LeaderOptions.
	Endpoint, Region string
	// Leader, if set, is a result of Leader. Followers then lists the followers of that
	// leader and does not read the lease, so the two results agree across a handover.
	Leader *LeaderInfo
}

// FollowerInfo is what a follower last reported about itself.
type FollowerInfo struct {
	// InstanceID and Address are the node's node and address options.
	InstanceID, Address string
	// Candidate says that the node may become the leader: it does not have role=follower, and is
	// not behind a `walrust proxy` whose application is down.
	Candidate bool
	// LastSeen is the time of the report, by the node's own clock.
	LastSeen time.Time
	// Lag is the worst lag among the node's databases.
	Lag time.Duration
	// TXIDs gives, by database name, the TXID that the node has reached.
	TXIDs map[string]uint64
	// Record is the whole registration, in the format of nodes/{id}.json.
	Record json.RawMessage
}

// Followers returns the nodes that follow the latest leader of the replica at url. A
// follower reports every 5 seconds, and is left out once its report is 15 seconds old by
// this machine's clock. Just after a change of leader the list may be short.
//
// For a wrong prefix the list is empty, with no error. Leader returns ErrNoLease there.
func Followers(ctx context.Context, url string, options FollowersOptions) ([]FollowerInfo, error) {
	s, err := locate.Replica(ctx, url, options.Endpoint, options.Region)
	if err != nil {
		return nil, err
	}
	defer store.Close(s)
	var lease Lease
	if options.Leader != nil {
		lease.SessionID = options.Leader.SessionID
	} else if lease, _, err = ReadLease(ctx, s); err != nil {
		return nil, err
	}
	registrations, err := FollowersOf(ctx, s, lease, time.Now())
	if err != nil {
		return nil, err
	}
	followers := make([]FollowerInfo, len(registrations))
	for i, r := range registrations {
		record, err := json.Marshal(r)
		if err != nil {
			return nil, fmt.Errorf("encode the registration of %s: %w", r.InstanceID, err)
		}
		txids := map[string]uint64{}
		for name, progress := range r.Databases {
			txids[name] = progress.TXID
		}
		followers[i] = FollowerInfo{InstanceID: r.InstanceID, Address: r.Address, Candidate: r.Candidate, LastSeen: r.LastSeen,
			Lag: time.Duration(r.LagMillis) * time.Millisecond, TXIDs: txids, Record: record}
	}
	return followers, nil
}

// EpochsOptions are the options of Epochs. All may be left zero.
type EpochsOptions struct {
	// Endpoint and Region are as in LeaderOptions.
	Endpoint, Region string
	// Limit is how many of the latest epochs to return, or 0 for all. Each costs two
	// requests, and one more for each database.
	Limit int
}

// Epochs returns the history of the lease of the replica at url, oldest first. For a wrong
// prefix the list is empty, with no error. Leader returns ErrNoLease there.
func Epochs(ctx context.Context, url string, options EpochsOptions) ([]Epoch, error) {
	if options.Limit < 0 {
		return nil, fmt.Errorf("the limit %d is negative: give a number of epochs, or 0 for all", options.Limit)
	}
	s, err := locate.Replica(ctx, url, options.Endpoint, options.Region)
	if err != nil {
		return nil, err
	}
	defer store.Close(s)
	return ReadEpochs(ctx, s, cmp.Or(options.Limit, math.MaxInt))
}
