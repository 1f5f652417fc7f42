// Package rollback makes a past state of a database its next commit, while its nodes run or not.
// The command calls it.
//
// It restores the past state and the newest, borrows the lease, adds their difference to the log as
// the fence of its own epoch, and gives the lease back. The nodes see only a leader that came and
// went, so they need to know nothing of rollbacks. The package has no locks.
package rollback

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/restore"
)

// Options are the options of Run.
type Options struct {
	// Goal is the point to go back to, as for a restore.
	Goal restore.Goal
	// Force makes the change. Without it, Run only reads.
	Force bool
	// Wait is election.Loan's.
	Wait time.Duration
	// Notify is told of long waits, and of failures that leave the rollback standing.
	Notify func(string)
}

// Point is a state of the log.
type Point struct {
	TXID      uint64    `json:"txid"`
	Timestamp time.Time `json:"timestamp"`
}

func pointOf(h batch.Header) Point { return Point{TXID: h.TXID(), Timestamp: h.Time()} }

// Result says what Run did, or would do.
type Result struct {
	// To is the past state, and From the newest before the rollback.
	To   Point `json:"to"`
	From Point `json:"from"`
	// Changed says that the log has a new commit, whose TXID follows.
	Changed bool   `json:"changed"`
	TXID    uint64 `json:"txid,omitempty"`
	// Leader is the node that handed over, once it holds the lease again.
	Leader string `json:"leader,omitempty"`
}

// errAlreadyThere says that the log has nothing after the past state.
var errAlreadyThere = errors.New("the log ends at that point")

// Run rolls the database back. After an error the log is unchanged, unless that is ErrUnknown.
func Run(ctx context.Context, log *ltxlog.Log, options Options) (Result, error) {
	result, err := plan(ctx, log, options.Goal)
	if err != nil || !options.Force {
		return result, err
	}
	images, err := newImages(log)
	if err != nil {
		return result, err
	}
	defer images.close()
	// Both downloads come first, so that writes stop only for the upload.
	if err := restore.ReplayTo(ctx, log, options.Goal, &images.past, nil); err != nil {
		return result, fmt.Errorf("restore the past state: %w", err)
	}
	if err := restore.Replay(ctx, log, &images.newest, nil); err != nil {
		return result, fmt.Errorf("restore the newest state: %w", err)
	}
	result.To = pointOf(images.past.Head.Header)

	session := uuid.NewString()
	loan := &election.Loan{Store: log.Store, Clock: log.Clock, ID: "rollback-" + session[:8], Session: session, Wait: options.Wait,
		Waiting: func(reason string) { options.Notify("waiting: " + reason) }}
	epoch, err := loan.Borrow(ctx)
	if err != nil {
		err = fmt.Errorf("nothing was changed: %w", err)
	} else {
		err = whileRenewing(ctx, loan, func(ctx context.Context) error { return commit(ctx, images, epoch, &result) })
	}
	successor, returnErr := loan.Return(context.WithoutCancel(ctx)) // each of its requests has a limit
	if returnErr != nil {
		options.Notify(fmt.Sprintf("%v; a node takes it by itself within seconds", returnErr))
	}
	if err != nil {
		return result, err
	}
	if result.Changed {
		if err := images.putSnapshot(ctx); err != nil {
			options.Notify(fmt.Sprintf("the state before the rollback stays a restore point only for batch_retention: write its snapshot: %v", err))
		}
	}
	if successor != "" {
		result.Leader = awaitSuccessor(ctx, log, epoch)
		if result.Leader == "" {
			options.Notify(successor + " has not taken the lease back yet: see `walrust status`")
		}
	}
	return result, nil
}

// plan finds the two points by their headers alone.
func plan(ctx context.Context, log *ltxlog.Log, goal restore.Goal) (Result, error) {
	if log.Foreign {
		return Result{}, errors.New("this is Litestream's backup, which walrust only reads: use `walrust restore`")
	}
	chain, err := restore.Plan(ctx, log, goal, nil)
	if err != nil {
		return Result{}, err
	}
	past, err := log.Header(ctx, chain[len(chain)-1])
	if err != nil {
		return Result{}, err
	}
	head, err := log.Head(ctx)
	if err != nil {
		return Result{}, fmt.Errorf("find the head of the log: %w", err)
	}
	if goal.TXID > head.TXID() {
		return Result{}, fmt.Errorf("the log ends at TXID %d, before %d: `walrust log` lists its points", head.TXID(), goal.TXID)
	}
	return Result{To: pointOf(past), From: pointOf(head.Header)}, nil
}

// commit adds the rollback to the log in epoch, and fills in the result.
func commit(ctx context.Context, images *images, epoch uint64, result *Result) error {
	log := images.log
	added, head, err := Append(ctx, log, epoch, func(head batch.Info, header batch.Header) (batch.Info, *io.SectionReader, error) {
		if err := images.catchUp(ctx, head); err != nil {
			return batch.Info{}, nil, fmt.Errorf("restore the newest state: %w", err)
		}
		if images.newest.Sums.Total() == images.past.Sums.Total() {
			return batch.Info{}, nil, errAlreadyThere
		}
		return images.encodeRollback(header)
	})
	result.From = pointOf(head.Header)
	if errors.Is(err, errAlreadyThere) {
		return nil
	} else if err != nil {
		return err
	}
	result.Changed, result.TXID = true, added.TXID()
	_ = election.RecordFence(ctx, log.Store, epoch, log.Name, head.TXID()) // only `walrust log` reads it
	return nil
}

// whileRenewing runs work, and keeps the lease meanwhile. Work goes on if the lease is lost,
// since the log's own rules decide whether it may still add a batch.
func whileRenewing(ctx context.Context, loan *election.Loan, work func(context.Context) error) error {
	renewing, stop := context.WithCancel(ctx)
	var renewer sync.WaitGroup
	defer renewer.Wait()
	defer stop()
	renewer.Go(func() {
		for loan.Clock.Sleep(renewing, election.LoanTTL/5) == nil {
			if err := loan.Renew(renewing); errors.Is(err, election.ErrLoanEnded) {
				return
			}
		}
	})
	return work(ctx)
}

const (
	// claimWait bounds the wait for the successor's claim. fenceWait bounds the further wait for its
	// fence, which never comes if that node does not have the database open.
	claimWait, fenceWait = 2 * election.LoanTTL, 3 * time.Second
	successorPoll        = 50 * time.Millisecond
)

// awaitSuccessor waits for a node to lead after epoch, and returns its id, or "" if none does.
func awaitSuccessor(ctx context.Context, log *ltxlog.Log, epoch uint64) (leader string) {
	for deadline := time.Now().Add(claimWait); time.Now().Before(deadline) && log.Clock.Sleep(ctx, successorPoll) == nil; {
		if leader != "" {
			if election.HasTakenOver(ctx, log.Store, epoch, log.Name) {
				break
			}
		} else if lease, _, err := election.ReadLease(ctx, log.Store); err == nil && lease.Epoch > epoch && !lease.Released {
			leader, epoch, deadline = lease.InstanceID, lease.Epoch, time.Now().Add(fenceWait)
		}
	}
	return leader
}
