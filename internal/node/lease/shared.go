package lease

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// Shared is what the driver's goroutine shares with the others of its process: the
// membership, the link's listener and the event log. It is safe for concurrent use.
type Shared struct {
	// Changed is notified when the view, the connections' needs or the connected followers change.
	Changed task.Notifier
	// Reregister gets a value when the node's registration is out of date.
	Reregister chan struct{}
	// Each is a lasting failure that the driver publishes for another goroutine: of the
	// membership, of the link's listener, and of this node's attempt to become a member.
	MembershipError, ListenError, JoinError Failure

	node         *local.Node
	view         atomic.Pointer[election.View]
	allowedEpoch atomic.Uint64
	proposal     atomic.Pointer[quorum.MemberSet]
	deadSession  atomic.Pointer[string]
}

// NewShared starts with an empty view. An epoch that another process of the node left in
// the control block has been gathered for already.
func NewShared(node *local.Node) *Shared {
	s := &Shared{node: node, Reregister: make(chan struct{}, 1)}
	s.MembershipError.node, s.ListenError.node, s.JoinError.node = node, node, node
	s.view.Store(&election.View{})
	s.allowedEpoch.Store(node.Control.Epoch.Load())
	return s
}

// View returns the elector's latest view, which the caller must not change.
func (s *Shared) View() *election.View { return s.view.Load() }

// AllowTakeover moves the driver from Gathering to TakeoverAllowed, if it still holds epoch.
func (s *Shared) AllowTakeover(epoch uint64) {
	s.allowedEpoch.Store(epoch)
	s.node.Election.Notify()
}

// AllowedEpoch returns the last epoch for which there was nothing left to gather.
func (s *Shared) AllowedEpoch() uint64 { return s.allowedEpoch.Load() }

// Propose has the elector write a member set to the lease.
func (s *Shared) Propose(members quorum.MemberSet) {
	s.proposal.Store(&members)
	s.node.Election.Notify()
}

// DeclareDead lets the elector claim the lease of session without waiting for it to run out.
func (s *Shared) DeclareDead(session string) {
	previous := s.deadSession.Swap(&session)
	if previous == nil {
		s.node.Election.Notify()
	}
}

// ClearDead takes DeclareDead back.
func (s *Shared) ClearDead() { s.deadSession.Store(nil) }

func (s *Shared) isDead(session string) bool {
	dead := s.deadSession.Load()
	return dead != nil && *dead == session
}

// RequestRegistration has the node's registration written again soon.
func (s *Shared) RequestRegistration() {
	select {
	case s.Reregister <- struct{}{}:
	default:
	}
}

// Failure is the latest result of some repeated work. One goroutine sets it, and any may read it.
type Failure struct {
	node     *local.Node
	reporter report.Once
	text     atomic.Value
}

// Set records a result, which may be nil. If that is a change, the driver publishes it.
func (f *Failure) Set(err error) {
	text := f.reporter.Set(f.node.Replica, err)
	if text != f.String() {
		f.text.Store(text)
		f.node.Election.Notify()
	}
}

// String returns the failure, or "".
func (f *Failure) String() string {
	text, _ := f.text.Load().(string)
	return text
}

// ErrNoLink says why a node cannot gather the last leader's tails.
var ErrNoLink = errors.New("this node has no listen option")

// ExplainTooFew adds the way out to quorum.ErrTooFew, and returns any other error as it is.
func ExplainTooFew(node *local.Node, err error) error {
	if !errors.Is(err, quorum.ErrTooFew) {
		return err
	}
	return fmt.Errorf("this node does not lead: %w. Bring one back, or give up what only they hold with "+
		"`walrust promote --force --node %s %s`", err, node.ID, node.Replica)
}
