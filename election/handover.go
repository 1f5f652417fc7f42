package election

import (
	"context"
	"errors"
	"fmt"

	"github.com/walrust-go/walrust/internal/store"
)

// maxHandoverTries bounds how often a request can lose the race against the holder's renewals.
const maxHandoverTries = 10

// ErrSolo says that the leader has role=solo, and so does not hand over on request.
// PromoteOptions.Force takes the lease from it.
var ErrSolo = errors.New("the leader has role=solo and gives way only to `walrust promote --force`")

// RequestHandover asks the leader to hand over to the node id. The leader does so at its
// next renewal. With force, the lease is released in the leader's place, and commits that
// the leader has not shipped leave the history. It returns the lease as it found it.
// Without force it writes nothing if id already holds the lease or is its successor.
func RequestHandover(ctx context.Context, s store.Store, id string, force bool) (Lease, error) {
	var err error
	for range maxHandoverTries {
		found, etag, readErr := ReadLease(ctx, s)
		switch {
		case readErr != nil:
			return found, readErr
		case etag == "" || (!force && (found.Successor == id || (found.InstanceID == id && !found.Released))):
			// Writing the request again would restart the TTL of a dead leader.
			return found, nil
		case found.Solo && !found.Released && !force:
			return found, ErrSolo
		}
		lease := found
		lease.Successor, lease.Serial = id, found.Serial+1
		if force {
			lease.Released, lease.Forced = true, true
		}
		_, err = writeLease(ctx, s, lease, etag)
		if !errors.Is(err, store.ErrCondition) {
			return found, err
		}
	}
	return Lease{}, fmt.Errorf("the lease kept changing: %w", err)
}
