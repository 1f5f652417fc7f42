package node

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/google/uuid"

	"github.com/walrust-go/walrust/internal/board"
	"github.com/walrust-go/walrust/internal/clock"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/durable"
	"github.com/walrust-go/walrust/internal/election"
	"github.com/walrust-go/walrust/internal/report"
	"github.com/walrust-go/walrust/internal/store/probe"
)

// leaseRunner drives the elector, and is its election.Host.
type leaseRunner struct {
	*node
	shared  *board.Lease
	latest  leaseNote
	changed chan struct{} // tells the heartbeat of a new session or role
}

func (n *node) runLease(ctx context.Context) error {
	r := &leaseRunner{node: n, shared: n.board.Shared, latest: n.note(), changed: make(chan struct{}, 1)}
	r.latest.Node = n.id
	r.Drain(false)
	elector := election.New(election.Config{
		Store: n.store, Host: r, Clock: clock.System{}, Rand: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
		NewSession: uuid.NewString, Probe: func(ctx context.Context) error { return probe.Conditions(ctx, n.store) },
		ID: n.id, Address: n.options.Address, Candidate: n.options.Role != config.RoleFollower, Solo: n.options.Role == config.RoleSolo,
		TTL: n.options.LeaseTTL, Renew: n.options.RenewInterval, Poll: n.poll, DrainTimeout: stopTimeout,
		Changes: n.changes, Memory: r.recall(), Inherited: r.shared.Epoch.Load(),
	})

	ctx, cancel := context.WithCancel(ctx)
	var heartbeat sync.WaitGroup
	defer heartbeat.Wait()
	defer cancel()
	supervise(ctx, &heartbeat, "register node "+n.id, func() bool { return true },
		func(ctx context.Context) error { return n.heartbeat(ctx, r.changed) })

	var trouble report.Once
	var newsAt time.Duration
	for {
		wake := n.election.Next()
		if n.retiring.Load() {
			elector.Candidate = false
		}
		abdication, abdicating := r.shared.Abdicate.Pending()
		if abdicating {
			elector.Resign("")
		}
		look, looking := r.shared.Look.Pending()
		// News goes out at most once a poll, which is as often as it is read.
		if news := now() >= newsAt && r.shared.News.Swap(false); news || looking {
			newsAt = now() + n.poll
			elector.Recheck()
		}
		wait, err := elector.Step(ctx)
		if r.shared.News.Load() {
			wait = min(wait, newsAt-now())
		}
		if ctx.Err() != nil {
			return nil
		}
		if r.latest.Failures++; err == nil {
			r.latest.Failures, r.latest.CurrentAt, err = 0, now(), r.blocked()
		}
		r.latest.Error = trouble.Set(n.key.replica, err)
		r.shared.Look.Done.Store(look)
		if !elector.Resigning() {
			r.shared.Abdicate.Done.Store(abdication)
		}
		r.announce()
		if !sleep(ctx, wake, wait) {
			return nil
		}
	}
}

// blocked explains the one wait that never ends by itself.
func (r *leaseRunner) blocked() error {
	lease := r.latest.Lease
	if r.options.Role != config.RoleSolo || !lease.Solo || lease.Released || r.shared.Epoch.Load() != 0 || !r.latest.Decided {
		return nil
	}
	return fmt.Errorf("solo node %s holds the lease; if it is gone for good, run `walrust promote --force --node %s %s`",
		lease.InstanceID, r.id, r.key.replica)
}

// sleep waits for wake or for d, and reports whether ctx is still alive.
func sleep(ctx context.Context, wake <-chan struct{}, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-wake:
	case <-timer.C:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

func (r *leaseRunner) announce() {
	if err := r.shared.Note.Store(r.latest); err != nil {
		report.Errorf("publish the lease: %v", err)
	}
	r.progress.Ring()
}

// Publish implements election.Host.
func (r *leaseRunner) Publish(v election.View) {
	moved := r.shared.Epoch.Load() != v.Held
	fresh := moved || v.Lease.SessionID != r.latest.Lease.SessionID
	r.shared.Deadline.Store(int64(v.Deadline))
	r.shared.Epoch.Store(v.Held)
	r.latest.Lease, r.latest.Decided = v.Lease, v.Decided
	r.announce()
	if heard := v.Held == 0 && r.hear(v.Lease); heard || moved {
		r.work.Ring()
	}
	if fresh {
		select {
		case r.changed <- struct{}{}:
		default:
		}
	}
}

// Fit implements election.Host.
func (r *leaseRunner) Fit() bool { return r.board.Any(board.Fit) }

// Floor implements election.Host.
func (r *leaseRunner) Floor() uint64 { return r.shared.Floor.Load() }

// Drain implements election.Host.
func (r *leaseRunner) Drain(on bool) {
	var word uint64
	if on {
		word = 1
	}
	r.shared.Draining.Store(word)
	r.work.Ring()
}

// Drained implements election.Host.
func (r *leaseRunner) Drained() bool { return !r.board.Any(board.Leading) }

// Active implements election.Host.
func (r *leaseRunner) Active() bool { return r.shared.Active.Swap(false) }

// claims is the node's one durable file.
type claims struct {
	Format int `json:"format"`
	// Lock names the file lock that the claims were made under. Only holding that
	// same lock proves their maker dead: a copy of the directory proves nothing.
	Lock string `json:"lock"`
	election.Memory
}

const claimsFormat = 1

func (r *leaseRunner) claimsPath() string { return filepath.Join(r.dir, "claims.json") }

func (r *leaseRunner) lockName() string {
	host, _ := os.Hostname()
	var st syscall.Stat_t
	_ = syscall.Stat(filepath.Join(r.dir, "board"), &st) // a missing board matches no earlier one
	return fmt.Sprintf("%s:%s:%d", host, r.dir, st.Ino)
}

// Remember implements election.Host.
func (r *leaseRunner) Remember(m election.Memory) error {
	if err := durable.MkdirAll(r.dir); err != nil {
		return err
	}
	return durable.WriteJSON(r.claimsPath(), claims{Format: claimsFormat, Lock: r.lockName(), Memory: m})
}

// recall returns what Remember kept. Without it the node waits out its old lease.
func (r *leaseRunner) recall() election.Memory {
	var c claims
	data, err := os.ReadFile(r.claimsPath())
	if err != nil || json.Unmarshal(data, &c) != nil || c.Format != claimsFormat {
		return election.Memory{}
	}
	if c.Lock != r.lockName() {
		c.Sessions = nil
	}
	return c.Memory
}
