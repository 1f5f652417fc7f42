package membership

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/node/lease"
	"github.com/walrust-go/walrust/internal/node/link"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/replication/peer"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// gatherMessage is a candidate's request, which has only Epoch, and each message of a member's
// answer: first Disk and the promised Epoch, then a Database before each one's records, then End.
type gatherMessage struct {
	Epoch    uint64 `json:"epoch,omitempty"`
	Disk     string `json:"disk,omitempty"`
	Database string `json:"database,omitempty"`
	End      bool   `json:"end,omitempty"`
}

// ServeGather is a member's side of a gathering. It durably promises to help no epoch below
// the candidate's, and only then sends its tails.
func ServeGather(node *local.Node, l *link.Link, shared *lease.Shared, s *peer.Stream) error {
	var request gatherMessage
	if err := s.Expect(&request); err != nil {
		return err
	}
	disk, err := l.Tails.RaiseOnDisk(request.Epoch)
	if err != nil {
		return err
	}
	if held := shared.View().Held; held != 0 && held < request.Epoch {
		shm.Raise(&node.Control.RejectedEpoch, request.Epoch)
	}
	node.Election.Notify() // the lease has a new holder
	if err := s.Send(gatherMessage{Epoch: l.Tails.Epoch(), Disk: disk}); err != nil {
		return err
	}
	var current string
	err = eachOwnRecord(l, func(database string, encoded []byte) error {
		if database != current {
			current = database
			s.Queue(gatherMessage{Database: database})
		}
		s.QueueRecord(encoded)
		if s.Queued() < link.FlushBytes {
			return nil
		}
		return s.Flush()
	})
	if err != nil {
		return err
	}
	return s.Send(gatherMessage{End: true})
}

// eachOwnRecord visits the node's tails of all databases, open or not.
func eachOwnRecord(l *link.Link, visit func(database string, encoded []byte) error) error {
	databases, listErr := l.Tails.Own().List()
	for _, database := range databases {
		log, err := tail.Open(l.Tails.Own().Of(database), link.OwnTailBound)
		if err != nil {
			return err
		}
		err = log.Each(func(encoded []byte) error { return visit(database, encoded) })
		log.Close()
		if err != nil {
			return err
		}
	}
	return listErr
}

const (
	// gatherTimeout bounds the wait for the members' tails.
	gatherTimeout = 5 * time.Minute
	// stragglerWait is how long the other members are given once enough have answered. They
	// may hold commits that were never acknowledged, which are worth keeping too.
	stragglerWait = 100 * time.Millisecond
)

var errLostTails = errors.New("it has lost its disk since")

// gathering is a candidate's one attempt to copy the members' tails.
type gathering struct {
	node  *local.Node
	link  *link.Link
	epoch uint64

	mu   sync.Mutex           // guards logs, and is held while a record is appended to one
	logs map[string]*tail.Log // by database
}

func (g *gathering) close() {
	for _, log := range g.logs {
		log.Close()
	}
}

// run is quorum.Host's Gather.
func (g *gathering) run(ctx context.Context, members quorum.MemberSet) ([]error, error) {
	ownDisk, err := g.link.Tails.RaiseOnDisk(g.epoch)
	if err == nil {
		err = errors.Join(g.checkPromise(g.link.Tails.Epoch()), os.RemoveAll(string(g.link.Tails.Gathered())))
	}
	if err == nil && len(members.Members) > 0 {
		err = eachOwnRecord(g.link, g.keep)
	}
	if err != nil {
		return nil, fmt.Errorf("promise epoch %d on this node: %w", g.epoch, err)
	}

	ctx, cancel := context.WithTimeout(ctx, gatherTimeout)
	defer cancel()
	type answer struct {
		member int
		err    error
	}
	answers := make(chan answer)
	for i, m := range members.Members {
		go func() { // the loop below waits for each
			if m.Key == (quorum.Key{ID: g.node.ID, Disk: ownDisk}) {
				answers <- answer{i, nil}
			} else {
				answers <- answer{i, report.Guard(func() error { return g.fromMember(ctx, m) })}
			}
		}()
	}
	failures, reached := make([]error, len(members.Members)), map[quorum.Member]bool{}
	for range members.Members {
		a := <-answers
		failures[a.member], reached[members.Members[a.member]] = a.err, a.err == nil
		if members.MeetsEveryQuorum(func(m quorum.Member) bool { return reached[m] }) {
			defer time.AfterFunc(stragglerWait, cancel).Stop()
		}
	}
	return failures, nil
}

// checkPromise fails, and has the node step down, if a member has promised a later epoch than the candidate's.
func (g *gathering) checkPromise(promised uint64) error {
	if promised <= g.epoch {
		return nil
	}
	g.node.RejectEpoch(promised)
	return tail.ErrDeposed
}

// fromMember copies one member's tails. If the member's endpoint in the lease fails, it
// tries the one in its registration, since a member that has restarted may have moved.
func (g *gathering) fromMember(ctx context.Context, m quorum.Member) error {
	if m.ID == g.node.ID && m.Endpoint == g.node.Endpoint() {
		return errLostTails // the member is this node, with an earlier disk
	}
	err := g.fromEndpoint(ctx, m)
	if err == nil || ctx.Err() != nil {
		return err
	}
	lookup, cancel := context.WithTimeout(ctx, link.LookupTimeout)
	defer cancel()
	latest, _ := election.Registered(lookup, g.node.Store, m.ID) // without one, the first failure stands
	if latest.Link.Address == "" || latest.Link == m.Endpoint {
		return err
	}
	m.Endpoint = latest.Link
	return g.fromEndpoint(ctx, m)
}

func (g *gathering) fromEndpoint(ctx context.Context, m quorum.Member) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answerTimer := time.AfterFunc(link.AnswerTimeout, cancel)
	defer answerTimer.Stop()
	s, err := g.link.Client.Open(ctx, m.Endpoint, link.RouteGather, "")
	if err != nil {
		return err
	}
	defer s.Close()
	if err := s.Send(gatherMessage{Epoch: g.epoch}); err != nil {
		return err
	}
	var answer gatherMessage
	if err := s.Expect(&answer); err != nil {
		return err
	}
	answerTimer.Stop()
	if err := g.checkPromise(answer.Epoch); err != nil {
		return err
	}
	if answer.Disk != m.Disk {
		return errLostTails
	}
	for !answer.End {
		encoded, err := s.Receive(&answer)
		if encoded != nil {
			err = g.keep(answer.Database, encoded)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// keep checks a record, and adds it to the database's gathered tail.
func (g *gathering) keep(database string, encoded []byte) error {
	record, err := tail.Check(encoded)
	if err := errors.Join(err, config.CheckKeyPart("name", database)); err != nil {
		return err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.logs[database] == nil {
		log, err := g.link.OpenGathered(database)
		if err != nil {
			return err
		}
		g.logs[database] = log
	}
	return g.logs[database].Append(record.Meta, encoded)
}
