package election

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/store"
)

const (
	leaseKey = "leader.json"
	// formatVersion is the version of the lease, the registrations and the epoch records.
	formatVersion = 1
)

// Lease is leader.json. It names the node that should write.
type Lease struct {
	Format     int       `json:"format"`
	InstanceID string    `json:"instance_id"`
	Address    string    `json:"address"`
	SessionID  string    `json:"session_id"`
	Epoch      uint64    `json:"epoch"`
	ClaimedAt  time.Time `json:"claimed_at"`
	RenewedAt  time.Time `json:"renewed_at"`
	TTLSecs    float64   `json:"ttl_secs"`
	// Serial rises at each write, so that no two writes share an ETag.
	Serial uint64 `json:"serial"`
	// Solo says that the lease needs no renewal and never expires.
	Solo bool `json:"solo,omitempty"`
	// Stopped says that the holder of a solo lease has shipped every commit and ended. The
	// lease stays its own, but a successor with its id need not wait for a handover.
	Stopped bool `json:"stopped,omitempty"`
	// Released says that the lease is free to claim.
	Released bool `json:"released,omitempty"`
	// Successor asks the holder to hand over. Once the lease is released, only the
	// successor may claim it for one TTL.
	Successor string `json:"successor,omitempty"`
	// Changes tells followers which databases are worth polling.
	Changes string `json:"changes,omitempty"`
	// Forced says that an operator released the lease, and not its holder.
	Forced bool `json:"forced,omitempty"`
	// Link is the holder's peer link, if it has one.
	Link quorum.Endpoint `json:"link,omitzero"`
	// FastFailover lets a follower claim as soon as Link refuses connections.
	FastFailover bool `json:"fast_failover,omitempty"`
	// MemberSet names the nodes that may hold commits which the bucket lacks. A claim copies
	// it from the previous lease, and it stays until the new holder has shipped those commits.
	quorum.MemberSet
}

// TTL is how long the lease lasts without renewal.
func (l Lease) TTL() time.Duration { return time.Duration(l.TTLSecs * float64(time.Second)) }

// SameLeader reports whether two leases name the same session and the same peer link.
func (l Lease) SameLeader(other Lease) bool {
	return l.SessionID == other.SessionID && l.Link == other.Link
}

// ReadLease returns the lease and its ETag, which is empty if there is no lease.
func ReadLease(ctx context.Context, s store.Store) (Lease, string, error) {
	lease, etag, _, err := readLeaseWithAge(ctx, s)
	return lease, etag, err
}

func readLeaseWithAge(ctx context.Context, s store.Store) (lease Lease, etag string, age time.Duration, err error) {
	etag, age, err = store.GetJSONWithAge(ctx, s, leaseKey, &lease)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return Lease{}, "", 0, nil
	case err != nil:
		return Lease{}, "", 0, fmt.Errorf("read the lease: %w", err)
	case lease.Format > formatVersion:
		return Lease{}, "", 0, fmt.Errorf("%s has format %d, and this walrust reads format %d: upgrade walrust",
			leaseKey, lease.Format, formatVersion)
	}
	return lease, etag, age, nil
}

// writeLease replaces the lease that has the given ETag. With an empty ETag it creates
// the lease, if there is none.
func writeLease(ctx context.Context, s store.Store, lease Lease, etag string) (string, error) {
	lease.Format = formatVersion
	return store.PutJSON(ctx, s, leaseKey, lease, store.Condition{Absent: etag == "", ETag: etag})
}
