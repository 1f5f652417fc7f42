package serve

import (
	"context"
	"errors"
	"maps"
	"net/url"
	"sync"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/http/route"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/report"
)

const (
	// addressTTL is how long after a node was last seen that callers' tokens may be sent to
	// its address. Later the address may be another machine's.
	addressTTL = time.Minute
	// registrationWait is how long a lookup retries. It covers a failed read, and a node that
	// has just started or stepped down and has yet to register.
	registrationWait = time.Second
	lookupTimeout    = 5 * time.Second
)

var errUnlisted = errors.New("the bucket has no current address for it")

// directory finds the addresses of other nodes in the bucket, and remembers them, so
// that streams in use cost no requests and outlast an outage of the bucket.
type directory struct {
	bucket store.Store

	mu      sync.Mutex // guards known and failure
	known   map[owner]listing
	failure report.Once
}

type listing struct {
	address *url.URL
	seenAt  time.Time
}

func (l listing) expired() bool { return time.Since(l.seenAt) > addressTTL }

// find returns the address of o. Every address that it returns came from the bucket.
func (d *directory) find(ctx context.Context, o owner) (*url.URL, error) {
	d.mu.Lock()
	known := d.known[o]
	d.mu.Unlock()
	if !known.expired() {
		return known.address, nil
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	for wait := route.NewWait(registrationWait); ; {
		address, err := d.read(ctx, o)
		if err == nil || !wait.Again(ctx) {
			return address, d.logAndHide(err)
		}
	}
}

// logAndHide logs a failure of the bucket, and returns an error without its text: a caller
// must not see the bucket's name and settings.
func (d *directory) logAndHide(err error) error {
	if errors.Is(err, errUnlisted) || errors.Is(err, context.Canceled) {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failure.Set("look up the address of a node", err)
	if err != nil {
		return errors.New("its address could not be read from the bucket, and this node's log says why")
	}
	return nil
}

// read looks for o among the registered followers, and then in the lease, which o may have
// claimed without this node knowing yet.
func (d *directory) read(ctx context.Context, o owner) (*url.URL, error) {
	current := func(node, published string, seenAt time.Time) *url.URL {
		address, err := route.ParseAddress(published)
		if err != nil || ownerAt(node, address) != o || time.Since(seenAt) > addressTTL {
			return nil
		}
		return address
	}
	registration, err := election.Registered(ctx, d.bucket, o.node)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return nil, err
	}
	if address := current(registration.InstanceID, registration.Address, registration.LastSeen); address != nil {
		return address, nil
	}
	lease, _, err := election.ReadLease(ctx, d.bucket)
	if err != nil {
		return nil, err
	}
	if address := current(lease.InstanceID, lease.Address, lease.RenewedAt); address != nil {
		return address, nil
	}
	return nil, errUnlisted
}

// remember records that o has answered at an address that the bucket gave.
func (d *directory) remember(o owner, address *url.URL) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.known == nil {
		d.known = map[owner]listing{}
	}
	maps.DeleteFunc(d.known, func(_ owner, l listing) bool { return l.expired() })
	d.known[o] = listing{address: address, seenAt: time.Now()}
}
