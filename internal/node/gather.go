package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/replication/peer"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// fenceMessage is a candidate's request, which has only Epoch, and each message of
// the answer: first Disk and Epoch, then a Database before each one's pieces, then End.
type fenceMessage struct {
	Epoch    uint64 `json:"epoch,omitempty"`
	Disk     string `json:"disk,omitempty"`
	Database string `json:"database,omitempty"`
	End      bool   `json:"end,omitempty"`
}

// A node keeps at most so much of one database's tail. A gathered one is a union of several.
var (
	ownBound      = tail.Bound{Bytes: 1 << 30, Batches: 128}
	gatheredBound = tail.Bound{Bytes: 16 << 30, Batches: 2048}
)

const sendBytes = 256 << 10

func (r *leaseRunner) serveFence(s *peer.Stream) error {
	var request fenceMessage
	if err := s.Expect(&request); err != nil {
		return err
	}
	disk, err := r.link.shelf.RaiseOnDisk(request.Epoch)
	if err != nil {
		return err
	}
	if held := r.view.Load().Held; held != 0 && held < request.Epoch {
		shm.Raise(&r.shared.RejectedEpoch, request.Epoch)
	}
	r.election.Notify()
	if err := s.Send(fenceMessage{Epoch: r.link.shelf.Epoch(), Disk: disk}); err != nil {
		return err
	}
	var current string
	err = r.eachOwnPiece(func(database string, record []byte) error {
		if database != current {
			current = database
			s.Queue(fenceMessage{Database: database})
		}
		if s.QueueRecord(record); s.Queued() < sendBytes {
			return nil
		}
		return s.Flush()
	})
	if err != nil {
		return err
	}
	return s.Send(fenceMessage{End: true})
}

func (r *leaseRunner) eachOwnPiece(visit func(database string, record []byte) error) error {
	databases, err := r.link.shelf.Own().List()
	for _, database := range databases {
		log, err := tail.Open(r.link.shelf.Own().Of(database), ownBound)
		if err == nil {
			err = log.Each(func(record []byte) error { return visit(database, record) })
			log.Close()
		}
		if err != nil {
			return err
		}
	}
	return err
}

// gathering is a candidate's copy of the members' tails.
type gathering struct {
	*leaseRunner
	epoch uint64

	mu   sync.Mutex
	logs map[string]*tail.Log
}

const (
	// answerWait bounds the wait for a member's first word, and gatherTimeout that for its tails.
	answerWait, gatherTimeout = 2 * time.Second, 5 * time.Minute
	// stragglerWait is how long the rest are given once enough have answered. They may
	// hold commits that nobody was promised, which are worth keeping too.
	stragglerWait = 100 * time.Millisecond
)

var errNoLink = errors.New("this node has no listen option")

// Gather implements quorum.Host.
func (r *leaseRunner) Gather(ctx context.Context, epoch uint64, roster quorum.MemberSet) ([]error, error) {
	failures := make([]error, len(roster.Members))
	for i := range failures {
		failures[i] = errNoLink
	}
	if r.link == nil {
		return failures, nil
	}
	g := &gathering{leaseRunner: r, epoch: epoch, logs: map[string]*tail.Log{}}
	defer func() {
		for _, log := range g.logs {
			log.Close()
		}
	}()
	disk, err := r.link.shelf.RaiseOnDisk(epoch)
	if err == nil {
		err = errors.Join(g.checkPromise(r.link.shelf.Epoch()), os.RemoveAll(string(r.link.shelf.Gathered())))
	}
	if err == nil && len(roster.Members) > 0 {
		err = r.eachOwnPiece(g.keep)
	}
	if err != nil {
		return nil, fmt.Errorf("promise epoch %d on this node: %w", epoch, err)
	}

	ctx, cancel := context.WithTimeout(ctx, gatherTimeout)
	defer cancel()
	type answer struct {
		i   int
		err error
	}
	answers, reached := make(chan answer), map[quorum.Member]bool{}
	for i, m := range roster.Members {
		go func() { // the loop below waits for each
			if m.Key == (quorum.Key{ID: r.id, Disk: disk}) {
				answers <- answer{i, nil}
			} else {
				answers <- answer{i, report.Guard(func() error { return g.from(ctx, m) })}
			}
		}()
	}
	for range roster.Members {
		a := <-answers
		failures[a.i], reached[roster.Members[a.i]] = a.err, a.err == nil
		if roster.MeetsEveryQuorum(func(m quorum.Member) bool { return reached[m] }) {
			defer time.AfterFunc(stragglerWait, cancel).Stop()
		}
	}
	return failures, nil
}

func (g *gathering) checkPromise(promised uint64) error {
	if promised <= g.epoch {
		return nil
	}
	shm.Raise(&g.shared.RejectedEpoch, promised)
	g.election.Notify()
	return tail.ErrDeposed
}

// from takes one member's tails. A member that has restarted may have moved.
func (g *gathering) from(ctx context.Context, m quorum.Member) error {
	if m.ID == g.id && m.Endpoint == g.endpoint() {
		return errLostTails
	}
	err := g.fence(ctx, m)
	if err == nil || ctx.Err() != nil {
		return err
	}
	lookup, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	if latest, _ := election.Registered(lookup, g.store, m.ID); latest.Link.Address != "" && latest.Link != m.Endpoint {
		m.Endpoint = latest.Link
		return g.fence(ctx, m)
	}
	return err
}

var errLostTails = errors.New("it has lost its disk since")

func (g *gathering) fence(ctx context.Context, m quorum.Member) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	patience := time.AfterFunc(answerWait, cancel)
	defer patience.Stop()
	s, err := g.link.client.Open(ctx, m.Endpoint, routeFence, "")
	if err != nil {
		return err
	}
	defer s.Close()
	var answer fenceMessage
	if err = s.Send(fenceMessage{Epoch: g.epoch}); err == nil {
		err = s.Expect(&answer)
	}
	if patience.Stop(); err != nil {
		return err
	}
	if err := g.checkPromise(answer.Epoch); err != nil {
		return err
	}
	if answer.Disk != m.Disk {
		return errLostTails
	}
	for !answer.End {
		record, err := s.Receive(&answer)
		if record != nil {
			err = g.keep(answer.Database, record)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (g *gathering) keep(database string, record []byte) error {
	p, err := tail.Check(record)
	if err = errors.Join(err, config.CheckKeyPart("name", database)); err != nil {
		return err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.logs[database] == nil {
		log, err := tail.Open(g.link.shelf.Gathered().Of(database), gatheredBound)
		if err != nil {
			return err
		}
		g.logs[database] = log
	}
	return g.logs[database].Append(p.Meta, record)
}

// Tails implements shipper.Seat.
func (r *runner) Tails(epoch uint64, use func(...*tail.Log) error) error {
	if r.node.link == nil {
		return nil
	}
	gathered, err := tail.Open(r.node.link.shelf.Gathered().Of(r.options.Name), gatheredBound)
	if err != nil {
		return err
	}
	defer gathered.Close()
	if r.Epoch() != epoch { // the next claim may have begun to gather anew
		return fmt.Errorf("this node no longer holds epoch %d", epoch)
	}
	return use(r.tail, gathered)
}
