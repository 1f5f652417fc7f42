package shipper

import "strconv"

// State is what a Replica is doing with its database. The legal moves are:
//
//	Following  → TakingOver  the node holds an epoch that this database has not yielded
//	TakingOver → Leading     the log is fenced, and the spooled batches are shipped
//	TakingOver → Following   the node lost the lease, or the database yielded the epoch
//	Leading    → Following   the same
//	Leading    → TakingOver  the node holds a new epoch, or the file lost its position
//
// A Replica starts in Following, or in Leading with Config.Inherited. One Step can make
// several moves.
type State int

const (
	// Following applies the log's new batches to the file. The gate is closed.
	Following State = iota
	// TakingOver catches up with the log and fences it. The gate is closed.
	TakingOver
	// Leading ships the file's batches. The gate is open.
	Leading
)

func (s State) String() string {
	switch s {
	case Following:
		return "following"
	case TakingOver:
		return "taking over"
	case Leading:
		return "leading"
	}
	return "State(" + strconv.Itoa(int(s)) + ")"
}

// State returns the replica's state as of its last step.
func (r *Replica) State() State {
	switch {
	case r.leadEpoch != 0:
		return Leading
	case r.heldEpoch != 0:
		return TakingOver
	}
	return Following
}

// LeadEpoch returns the epoch in which the gate is open, or 0 in any state but LeadEpoch.
func (r *Replica) LeadEpoch() uint64 { return r.leadEpoch }
