package node

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/store"
)

// promote asks the leader to hand over to this node, and waits for the database's gate to open.
func promote(db *local.Database, commitTimeout time.Duration) error {
	node := db.Node
	if isStopping(db) {
		return local.ErrStopped
	}
	if node.Options.Role == config.RoleFollower {
		return errors.New("this node has role=follower, and never leads: open it with role=auto")
	}
	if node.Withdrawn() && !db.Leading() {
		return local.ErrWithdrawn
	}
	// The leader learns of the request at its next renewal, or its lease runs out.
	ctx, cancel := context.WithTimeout(context.Background(), commitTimeout+node.Options.LeaseTTL)
	defer cancel()
	var askAt time.Duration
	return db.Await(ctx, task.StandbyCheck, func() (bool, error) {
		if db.Leading() {
			return true, nil
		}
		if local.Now() < askAt {
			return false, nil
		}
		askAt = local.Now() + node.Options.LeaseTTL
		if _, err := election.RequestHandover(ctx, untilStopped{node.Store, db}, cmp.Or(node.LeaseStatus().Node, node.ID), false); err != nil {
			return false, err
		}
		node.RequestLeaseRead()
		return false, nil
	})
}

// isStopping reports whether it is too late for the database's node to take the lease.
func isStopping(db *local.Database) bool { return db.Detached.Load() || db.Node.Retiring.Load() }

// untilStopped is a store that takes no write once the database's node is stopping. A stop can
// come while a promotion reads the lease, and the leader would then hand over to nobody.
type untilStopped struct {
	store.Store
	db *local.Database
}

func (s untilStopped) Put(ctx context.Context, key string, body *io.SectionReader, cond store.Condition) (string, error) {
	if isStopping(s.db) {
		return "", local.ErrStopped
	}
	return s.Store.Put(ctx, key, body, cond)
}

// soloCheckWait bounds checkSoloLease, so that it costs little in an outage.
const soloCheckWait = time.Second

// checkSoloLease has a solo leader read the lease. While idle it makes no request, and so
// would not learn that it has been replaced.
func checkSoloLease(ctx context.Context, db *local.Database) {
	node := db.Node
	if !db.Leading() || !node.LeaseStatus().Lease.Solo {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, soloCheckWait)
	defer cancel()
	node.RequestLeaseRead()
	ticket := node.Control.ReadLease.Asked.Load()
	_ = db.Await(ctx, soloCheckWait, func() (bool, error) { return node.Control.ReadLease.Done.Load() >= ticket, nil })
}
