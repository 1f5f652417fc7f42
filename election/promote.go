package election

import (
	"context"
	"errors"
	"fmt"

	"github.com/walrust-go/walrust/internal/store"
)

// promoteTries bounds the races that a request loses to the holder's renewals.
const promoteTries = 10

// ErrSolo says that the leader does not hand over on request.
var ErrSolo = errors.New("the leader has role=solo and gives way only to `walrust promote --force`")

// RequestHandover asks the leader to hand over to the node id, which it does at its next
// renewal. With force it releases the lease in the leader's place, and commits
// that the leader has not shipped leave the history. It returns the lease as
// it found it, and does nothing if id holds that.
func RequestHandover(ctx context.Context, s store.Store, id string, force bool) (Lease, error) {
	var err error
	for range promoteTries {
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
		if _, err = writeLease(ctx, s, lease, etag); !errors.Is(err, store.ErrCondition) {
			return found, err
		}
	}
	return Lease{}, fmt.Errorf("the lease kept changing: %w", err)
}
