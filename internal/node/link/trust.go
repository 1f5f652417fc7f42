package link

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/store"
)

const (
	// trustFor is how long a fingerprint that was found in the bucket is believed without another lookup.
	trustFor = time.Minute
	// lookupPause follows a failed lookup, so that strangers cannot run up requests to the bucket.
	lookupPause = 250 * time.Millisecond
	maxVerified = 1024
)

// trustCache decides whether a peer's key is one that its node has published in the bucket.
type trustCache struct {
	node *local.Node

	mu           sync.Mutex // guards the fields below, and is held during a lookup
	verified     map[string]verifiedKey
	nextLookupAt time.Duration
}

type verifiedKey struct {
	fingerprint string
	at          time.Duration
}

func (t *trustCache) known(ctx context.Context, id, fingerprint string) bool {
	if leaseLists(t.node.LeaseStatus().Lease, id, fingerprint) {
		return true
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	last := t.verified[id]
	cached := last.fingerprint == fingerprint
	fresh := cached && local.Now()-last.at < trustFor
	if fresh || local.Now() < t.nextLookupAt || config.CheckKeyPart("node", id) != nil {
		return cached
	}
	found, err := t.lookUp(ctx, id, fingerprint)
	if len(t.verified) >= maxVerified {
		clear(t.verified)
	}
	if found {
		t.verified[id] = verifiedKey{fingerprint, local.Now()}
		return true
	}
	t.nextLookupAt = local.Now() + lookupPause
	if cached && err == nil {
		delete(t.verified, id)
	}
	return cached && err != nil // an outage of the bucket revokes nobody
}

// lookUp searches a node's registration, and then the lease, for its fingerprint.
func (t *trustCache) lookUp(ctx context.Context, id, fingerprint string) (found bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, LookupTimeout)
	defer cancel()
	registration, err := election.Registered(ctx, t.node.Store, id)
	if err == nil && registration.Link.Fingerprint == fingerprint {
		return true, nil
	}
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return false, err
	}
	lease, _, err := election.ReadLease(ctx, t.node.Store)
	return leaseLists(lease, id, fingerprint), err
}

// leaseLists reports whether a node with this key is the lease's holder or one of its members.
func leaseLists(lease election.Lease, id, fingerprint string) bool {
	for _, m := range lease.Members {
		if m.ID == id && m.Fingerprint == fingerprint {
			return true
		}
	}
	return lease.InstanceID == id && lease.Link.Fingerprint == fingerprint
}
