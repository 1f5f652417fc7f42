// Package lease is the lease driver: it runs election.Elector for a node, passes it the
// requests of the node's processes, and publishes the epoch that it holds in the node's
// control block, where the commit gate reads it. One process of a node runs it at a time.
//
// Step makes the decisions, and the simulation runs it. Driver is the loop that does the I/O.
// The package has no locks: other goroutines reach the driver through the atomics in Shared.
package lease

import (
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// Role is the state of the driver.
//
//	Following -> Gathering         the elector has claimed the lease
//	Gathering -> TakeoverAllowed   the membership has the last leader's tails, or there can be none
//	either    -> Following         the elector has lost or released the lease
//
// A claim with nothing to gather goes straight to TakeoverAllowed.
type Role int

const (
	// Following nodes do not hold the lease.
	Following Role = iota
	// Gathering nodes hold the lease, and hide its epoch from their databases. A database that
	// fenced the log now could leave out commits that the last leader's members acknowledged.
	Gathering
	// TakeoverAllowed nodes show their epoch, so each database may fence its log and open its gate.
	TakeoverAllowed
)

func (r Role) String() string {
	return [...]string{"following", "gathering", "allowed to take over"}[r]
}

// State is all that the driver remembers.
type State struct {
	Role Role
	// Epoch is the one that the databases see. It is 0 unless the node is TakeoverAllowed.
	Epoch uint64
	// Lease is the last that was published.
	Lease election.Lease
	// Wait is how long the Sleep action lasts.
	Wait time.Duration
	// AbdicateTicket and ReadTicket are the requests that the elector's current step serves.
	AbdicateTicket, ReadTicket uint64

	leasePoll   time.Duration
	nextHintsAt time.Duration // changed hints are not written to the lease before then
}

// NewState returns the state of a driver that takes over from another process of its node,
// which left epoch and lease in the control block. In a new node both are zero.
func NewState(epoch uint64, lease election.Lease, leasePoll time.Duration) State {
	s := State{Epoch: epoch, Lease: lease, leasePoll: leasePoll}
	if epoch != 0 {
		s.Role = TakeoverAllowed
	}
	return s
}

// Event is one of Woke, ViewChanged and Stepped.
type Event interface{ event() }

// Woke begins a round of the loop, with the requests that are waiting.
type Woke struct {
	Now                        time.Duration
	AbdicateTicket, ReadTicket uint64
	Abdicate, Read             bool // whether each of those tickets is unanswered
	Retiring                   bool // the node's last process is stopping
	HintsChanged               bool
}

// ViewChanged is the elector's news of the lease. It can come in the middle of the elector's step.
type ViewChanged struct {
	View election.View
	// AllowedEpoch is the last epoch for which there is nothing left to gather.
	AllowedEpoch uint64
}

// Stepped is the end of the elector's step.
type Stepped struct {
	Now          time.Duration
	Wait         time.Duration // as the elector asked
	Resigning    bool          // the elector is still stepping down
	HintsChanged bool
}

func (Woke) event()        {}
func (ViewChanged) event() {}
func (Stepped) event()     {}

// ObserveRequests reads the requests in a node's control block. retiring is called after that,
// because a stopping process marks itself as retiring and then asks to abdicate.
func ObserveRequests(node *shm.Node, retiring func() bool, now time.Duration) Woke {
	e := Woke{Now: now}
	e.AbdicateTicket, e.Abdicate = node.Abdicate.Pending()
	e.Retiring = retiring()
	e.ReadTicket, e.Read = node.ReadLease.Pending()
	e.HintsChanged = node.ChangesPending.Load()
	return e
}

// Action is work for the loop, to be done in the order given.
type Action int

const (
	// Withdraw stops the elector from claiming the lease, for good.
	Withdraw Action = iota
	// Resign has the elector refuse commits, flush them, and release the lease.
	Resign
	// ClearHints marks the changed hints as taken by the lease's next write.
	ClearHints
	// Recheck has the elector go to the bucket now.
	Recheck
	// StepElector runs the elector, and leads to Stepped.
	StepElector

	// PublishEpoch stores the view's deadline, and then State.Epoch, in the control block.
	PublishEpoch
	// AnnounceLeader wakes whatever depends on who leads.
	AnnounceLeader

	// AnswerRead and AnswerAbdicate mark the state's tickets as done.
	AnswerRead
	AnswerAbdicate
	// Sleep waits for State.Wait or a notification, and leads to Woke.
	Sleep
)

// Step returns the driver's next state, and the work to do.
func Step(s State, event Event) (State, []Action) {
	switch e := event.(type) {
	case Woke:
		return s.woke(e)
	case ViewChanged:
		return s.viewChanged(e)
	case Stepped:
		return s.stepped(e)
	}
	return s, nil
}

func (s State) woke(e Woke) (State, []Action) {
	var actions []Action
	s.AbdicateTicket, s.ReadTicket = e.AbdicateTicket, e.ReadTicket
	if e.Retiring {
		actions = append(actions, Withdraw)
	}
	if e.Abdicate {
		actions = append(actions, Resign)
	}
	// Hints are written at most once in a poll, which is as often as followers read them.
	writeHints := e.HintsChanged && e.Now >= s.nextHintsAt
	if writeHints {
		actions = append(actions, ClearHints)
	}
	if writeHints || e.Read {
		s.nextHintsAt = e.Now + s.leasePoll
		actions = append(actions, Recheck)
	}
	return s, append(actions, StepElector)
}

func (s State) viewChanged(e ViewChanged) (State, []Action) {
	before, held := s, e.View.Held
	switch {
	case held == 0:
		s.Role, s.Epoch = Following, 0
	case held != e.AllowedEpoch:
		s.Role, s.Epoch = Gathering, 0
	default:
		s.Role, s.Epoch = TakeoverAllowed, held
	}
	s.Lease = e.View.Lease
	if s.Epoch != before.Epoch || !s.Lease.SameLeader(before.Lease) || s.Lease.Released != before.Lease.Released {
		return s, []Action{PublishEpoch, AnnounceLeader}
	}
	return s, []Action{PublishEpoch}
}

func (s State) stepped(e Stepped) (State, []Action) {
	s.Wait = e.Wait
	if e.HintsChanged {
		s.Wait = min(s.Wait, s.nextHintsAt-e.Now)
	}
	if e.Resigning {
		return s, []Action{AnswerRead, Sleep}
	}
	return s, []Action{AnswerRead, AnswerAbdicate, Sleep}
}
