package election

import "strconv"

// State is what an Elector is doing about the lease. The legal moves are:
//
//	Watching  → Holding    a claim won, or the node's last process left it the lease
//	Watching  → Releasing  Resign, while the bucket has an unreleased claim of this node
//	Holding   → Draining   Resign, a request to hand over, or a whole TTL of being ineligible
//	Holding   → Watching   the lease was lost, or a database rejected the epoch
//	Draining  → Releasing  every commit is in the bucket, or a database rejected the epoch
//	Draining  → Holding    the commits did not reach the bucket within DrainTimeout
//	Draining  → Watching   the lease was lost
//	Releasing → Watching   the release was written, or the lease is no longer this node's
//
// One Step can make several moves.
type State int

const (
	// Watching polls the lease, and claims it when it is free.
	Watching State = iota
	// Holding renews the lease. Commits may pass until View.Deadline.
	Holding
	// Draining renews the lease but refuses new commits, and waits for the last to ship.
	Draining
	// Releasing no longer acts as the holder, and has yet to mark the lease as released.
	Releasing
)

func (s State) String() string {
	switch s {
	case Watching:
		return "watching"
	case Holding:
		return "holding"
	case Draining:
		return "draining"
	case Releasing:
		return "releasing"
	}
	return "State(" + strconv.Itoa(int(s)) + ")"
}

// State returns the elector's state.
func (e *Elector) State() State {
	switch {
	case e.Holding() && e.Resigning():
		return Draining
	case e.Holding():
		return Holding
	case e.Resigning():
		return Releasing
	}
	return Watching
}

// Holding reports whether the node holds the lease as far as it knows: the state is
// Holding or Draining.
func (e *Elector) Holding() bool { return e.view.Held != 0 }

// Resigning reports whether the node is stepping down: the state is Draining or Releasing.
func (e *Elector) Resigning() bool { return e.resignation != nil }
