// Package database runs one database, in the one process of its node that holds its file lock.
//
// The Runner owns the capture.File and starts the goroutines. The driver seals and ships when
// a commit waits, and polls on a follower; its decisions are Step, which the simulation runs.
// The timer seals by the clock, keeps the WAL short and starts compaction. Beside writers
// without the shim it starts an outsideWatch, which keeps the WAL short in its place. Package streaming
// does the database's part in the peer link.
//
// Lock order: capture.File's lock, then local.Publisher's, which the file takes to publish each
// change. The sealStatus's lock is never held with another.
package database

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/node/hints"
	"github.com/walrust-go/walrust/internal/node/link"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/streaming"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/replication/peer"
	"github.com/walrust-go/walrust/internal/replication/tail"
)

// Config is what a Runner works with.
type Config struct {
	DB   *local.Database
	Log  *ltxlog.Log
	Link *link.Link // nil without one
	// Connect opens a private connection, which passes no gate.
	Connect func() (capture.Conn, error)
	// Idle reports whether no process has a connection to the database.
	Idle func() bool
	// Reserved is capture.Config's Reserved.
	Reserved func() bool
	// Compactions holds a token for each compaction in progress on the node in this process.
	Compactions chan struct{}
}

// Runner is one process's charge of a database. It outlasts each call of Run.
type Runner struct {
	config  Config
	results results
	flags   flags
	pacer   *hints.Pacer
	streams streaming.Streams

	// These are set once, by the first Run that can open them. Other goroutines read file.
	tail *tail.Log // nil without a link
	file atomic.Pointer[capture.File]
}

// NewRunner opens nothing yet.
func NewRunner(config Config) *Runner {
	db := config.DB
	return &Runner{config: config, results: results{db: db, status: local.NewPublisher(db)}, flags: flags{node: db.Node},
		pacer: hints.NewPacer(db.Node.Control, db.Options.Name, db.Options.PollInterval, local.Now())}
}

// File returns the open file, or nil if there is none yet. r may be nil.
func (r *Runner) File() *capture.File {
	if r == nil {
		return nil
	}
	return r.file.Load()
}

// ServeStream sends the database's records to one follower.
func (r *Runner) ServeStream(ctx context.Context, s *peer.Stream) error {
	return r.streams.Serve(ctx, s)
}

// Run runs the database until ctx ends. If the file will not open, it publishes why and
// returns. It may be called again after that, or after a panic.
func (r *Runner) Run(ctx context.Context) {
	db, status := r.config.DB, r.results.status
	file, err := r.open()
	if err != nil {
		r.results.refuse(err)
		return
	}
	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	seals := &sealStatus{db: db, file: file}
	if r.tail != nil {
		awaitStreams := r.streams.Start(ctx, &workers, streaming.Config{DB: db, Link: r.config.Link, Status: status,
			File: file, Tail: r.tail, RequestSeal: seals.markOverdue})
		defer awaitStreams()
	}
	defer cancel()
	compaction := &compaction{db: db, log: r.config.Log, file: file, status: status, tokens: r.config.Compactions, workers: &workers}
	outside := &outsideWatch{db: db, file: file, workers: &workers}
	if r.tail != nil {
		outside.committed = r.config.Link.Commits.Notify
	}
	timer := &timer{db: db, file: file, status: status, seals: seals, compaction: compaction, outside: outside, reserved: r.config.Reserved}
	task.Supervise(ctx, &workers, db.Path, timer.run)

	// After a panic the gate stays shut until a new replica has fenced the log.
	defer func() {
		if ctx.Err() == nil {
			file.SetGate(0)
		}
	}()
	lease := &leaseHandle{ctx: ctx, db: db, log: r.config.Log, link: r.config.Link, tail: r.tail, compaction: compaction, workers: &workers}
	driver := &driver{db: db, file: file, idle: r.config.Idle, seals: seals, results: &r.results, flags: &r.flags,
		replication: replicaRunner{db: db, log: r.config.Log, file: file, lease: lease, status: status, pacer: r.pacer}}
	driver.run(ctx)
}

func (r *Runner) open() (*capture.File, error) {
	if file := r.file.Load(); file != nil {
		return file, nil
	}
	db := r.config.DB
	if r.config.Link != nil && r.tail == nil {
		bound := link.OwnTailBound
		bound.Bytes = min(bound.Bytes, db.Options.MaxUnshipped)
		own, err := tail.Open(r.config.Link.Tails.Own().Of(db.Options.Name), bound)
		if err != nil {
			return nil, err
		}
		r.tail = own
	}
	file, err := capture.Open(db.Control, capture.Config{Path: db.Path, Connect: r.config.Connect, Tail: r.tail,
		MaxUnshipped: db.Options.MaxUnshipped, Idle: r.config.Idle, Reserved: r.config.Reserved, Changed: r.fileChanged,
		OutsideWriters: db.OutsideWriters.Load(), AdoptReplacement: db.Options.AdoptReplacement})
	if errors.Is(err, capture.ErrNotDatabase) {
		return nil, fmt.Errorf("%w; it has not been changed. Check the path, or move the file away to restore from the log", err)
	} else if err != nil {
		return nil, err
	}
	r.file.Store(file)
	return file, nil
}

// fileChanged runs under the file's lock.
func (r *Runner) fileChanged(s capture.State) {
	shipped := r.results.publishFile(s)
	r.streams.FileChanged(shipped)
}

// Close closes the file, after the last Run has returned. last is as for capture.File.Close.
func (r *Runner) Close(last bool) error {
	r.flags.setEligible(false)
	r.flags.setUnflushed(false)
	if r.tail != nil {
		defer r.tail.Close()
	}
	if file := r.file.Load(); file != nil {
		return file.Close(last)
	}
	return nil
}
