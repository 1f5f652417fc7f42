// Package feed turns a database's log into events: ranges of commits with the tables
// that they changed, and changes of leader. It reads only the bucket, so no failover
// takes an event back, and writers do nothing for it. The CLI, the admin routes and
// package client call Follow, which runs on the caller's goroutine and has no locks.
package feed

import (
	"context"
	"errors"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/query/remote"
	"github.com/walrust-go/walrust/internal/query/tables"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/backoff"
	"github.com/walrust-go/walrust/internal/sys/clock"
	"github.com/walrust-go/walrust/restore"
)

const (
	cacheBytes = 4 << 20
	// listInterval is how often an idle feed makes sure that its next batch was not pruned.
	listInterval = 10 * time.Second
	// A feed ends after maxFailures in a row, which take about a minute.
	maxFailures = 20
	// maxEarlyFailures is the limit before the first event, and for a hole in the log.
	maxEarlyFailures = 4
	// maxEpochs bounds the changes of leader that are reported for one merged range.
	maxEpochs = 100
)

var retryBackoff = backoff.Policy{First: 50 * time.Millisecond, Max: 5 * time.Second}

// Config says what to follow.
type Config struct {
	Store store.Store
	Name  string
	// After is the last TXID that the consumer has dealt with, or Latest.
	After uint64
	// Poll is the pause when there is nothing new. At 0 the feed ends there instead.
	Poll time.Duration
	// Local, if set, is a node's lease and the last TXID that it has applied from the
	// log. The feed then never runs ahead of that node, and asks nothing of the bucket
	// while it is idle.
	Local func() (election.Lease, uint64, error)
}

type feed struct {
	Config
	walk     *remote.Walk
	tracker  *tables.Tracker // nil if the walk must seek
	next     batch.Number    // the first batch that no event has covered
	role     Event           // the latest Role event
	listedAt time.Time       // when a listing last showed that batch next was not pruned
	ready    []Event         // not yet yielded
}

// Follow calls yield for each event until that returns false, ctx ends, or the log
// cannot be followed. The first event is a Role, which gives the starting point.
func Follow(ctx context.Context, config Config, yield func(Event) bool) error {
	f := &feed{Config: config, walk: remote.NewWalk(config.Store, config.Name, cacheBytes), next: batch.Number(config.After / batch.Span)}
	if config.After == Latest {
		f.next = remote.Newest
	}
	for failures := 0; ; {
		idle, err := f.advance(ctx)
		for _, event := range f.ready {
			if !yield(event) {
				return nil
			}
		}
		f.ready = nil
		var pause time.Duration
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case err != nil:
			// Before the first event, the cause is more likely the caller's than an outage.
			// A hole outlasts a few tries only if it is real.
			unlikelyToPass := f.role.Type == "" || errors.Is(err, restore.ErrHole)
			failures++
			if failures == maxFailures || (unlikelyToPass && failures >= maxEarlyFailures) || isFinal(err) {
				return err
			}
			f.tracker, pause = nil, retryBackoff.Pause(failures-1)
		case idle && f.Poll == 0:
			return nil
		case idle:
			failures, pause = 0, f.Poll
		default:
			failures = 0
		}
		if err := (clock.System{}).Sleep(ctx, pause); err != nil {
			return err
		}
	}
}

// ErrClosed is for Local to return when the node no longer has the database.
var ErrClosed = errors.New("this node does not have the database open")

// Lost reports whether err says that the log does not hold the place to resume from.
func Lost(err error) bool { return errors.Is(err, remote.ErrLost) }

func isFinal(err error) bool {
	return Lost(err) || errors.Is(err, store.ErrSetup) || errors.Is(err, tables.ErrMalformed) || errors.Is(err, ErrClosed)
}

func (f *feed) image(ctx context.Context) tables.Image {
	at := f.walk.At()
	return tables.Image{PageSize: at.PageSize, PageCount: at.PageCount,
		Read: func(pgno uint32, page []byte) error { return f.walk.Read(ctx, pgno, page) }}
}

func (f *feed) seek(ctx context.Context) (err error) {
	if err := f.walk.Seek(ctx, f.next); err != nil {
		return err
	}
	if f.tracker, err = tables.At(f.image(ctx)); err != nil {
		return err
	}
	if f.next == remote.Newest {
		f.next = f.walk.Next()
	}
	if f.role.Type != "" {
		return nil
	}
	epoch := f.walk.At().Epoch
	record, _, err := election.ReadEpoch(ctx, f.Store, epoch)
	if err == nil {
		f.addRole(epoch, record.InstanceID, record.ClaimedAt)
	}
	return err
}

func (f *feed) addRole(epoch uint64, leader string, at time.Time) {
	f.role = Event{Type: Role, TXID: uint64(f.next) * batch.Span, Time: at, Epoch: epoch, Leader: leader}
	f.ready = append(f.ready, f.role)
}

// advance adds to f.ready the events of the log's next file, or else those of the lease.
func (f *feed) advance(ctx context.Context) (idle bool, err error) {
	if f.tracker == nil {
		if err := f.seek(ctx); err != nil {
			return false, err
		}
	}
	thorough := f.Local != nil || f.Poll == 0 || time.Since(f.listedAt) > listInterval
	if f.Local != nil {
		lease, applied, err := f.Local()
		if err != nil || applied < uint64(f.next.MaxTXID()) {
			f.observeLease(lease)
			return true, err
		}
	}
	midway := f.walk.Next() < f.next
	move, err := f.walk.Step(ctx, f.next, thorough)
	if err != nil {
		return false, err
	}
	if move != remote.Stayed {
		return false, f.addRange(ctx, move, midway)
	}
	if f.Local != nil {
		return false, errors.New("the bucket lacks a batch that this node has applied")
	}
	if thorough {
		f.listedAt = time.Now()
	}
	lease, _, err := election.ReadLease(ctx, f.Store)
	f.observeLease(lease)
	return true, err
}

// observeLease adds an event for a claim that has not reached the log, or for a release.
func (f *feed) observeLease(lease election.Lease) {
	switch {
	case lease.Epoch == 0 || lease.Epoch < f.role.Epoch:
	case !lease.Released && lease.Epoch > f.role.Epoch:
		f.addRole(lease.Epoch, lease.InstanceID, lease.ClaimedAt)
	case lease.Released && (lease.Epoch > f.role.Epoch || f.role.Leader != ""):
		f.addRole(lease.Epoch, "", lease.RenewedAt)
	}
}

// addRange adds the event for the step that the walk has just made, after those for any
// new epochs in it. midway says that the consumer has seen a part of the range.
func (f *feed) addRange(ctx context.Context, move remote.Move, midway bool) (err error) {
	at := f.walk.At()
	event := Event{Type: Commits, MinTXID: uint64(at.First.MinTXID()), TXID: at.TXID(), Time: at.Time(), Epoch: at.Epoch}
	if move == remote.Jumped {
		if f.tracker, err = tables.At(f.image(ctx)); err != nil {
			return err
		}
		event.Type, event.MinTXID, event.Tables = Gap, uint64(f.next.MinTXID()), f.tracker.All()
	} else {
		var written tables.Set
		if err := f.walk.Written(ctx, written.Add); err != nil {
			return err
		}
		if event.Tables, err = f.tracker.Advance(f.image(ctx), &written, midway); err != nil {
			return err
		}
	}
	for epoch := max(f.role.Epoch, max(at.Epoch, maxEpochs)-maxEpochs) + 1; epoch <= at.Epoch; epoch++ {
		record, found, err := election.ReadEpoch(ctx, f.Store, epoch)
		if err != nil {
			return err
		}
		if found || epoch == at.Epoch {
			f.addRole(epoch, record.InstanceID, record.ClaimedAt)
		}
	}
	if err := f.awaitLocal(ctx, event.TXID); err != nil {
		return err
	}
	f.ready, f.next = append(f.ready, event), at.Last+1
	return nil
}

// awaitLocal holds back a range that ends beyond what the node has applied.
func (f *feed) awaitLocal(ctx context.Context, txid uint64) error {
	for f.Local != nil {
		if _, applied, err := f.Local(); err != nil || applied >= txid {
			return err
		}
		if err := (clock.System{}).Sleep(ctx, f.Poll); err != nil {
			return err
		}
	}
	return nil
}
