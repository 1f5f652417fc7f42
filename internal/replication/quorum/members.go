// Package quorum decides when followers' acknowledgements make a commit safe, and what a
// new leader must do so that the commit stays safe. docs/link.md gives the argument. The
// node's ack tracker and membership call it. It does no I/O of its own, and has no locks.
package quorum

import (
	"slices"

	"github.com/walrust-go/walrust/internal/replication/tail"
)

// MaxFollowers bounds the members beside the leader.
const MaxFollowers = 8

// Endpoint is where a node's peer link is, and how to recognize it.
type Endpoint struct {
	Address     string `json:"address"`
	Fingerprint string `json:"fingerprint"`
}

// Key names a member. Disk is a random id of the node's tail store, so a node that has
// lost its tails is not taken for the member that acknowledged them.
type Key struct {
	ID   string `json:"instance_id"`
	Disk string `json:"disk"`
}

// Member is a node whose acknowledgements may count.
type Member struct {
	Key
	Endpoint
	Zone string `json:"zone,omitempty"`
}

// MemberSet is the part of the lease that says who may hold commits which the bucket lacks.
type MemberSet struct {
	// Members begins with the leader that wrote the set.
	Members []Member `json:"members,omitempty"`
	// Acks is the fewest followers that make a commit safe, or 0 if none do.
	Acks int `json:"acks,omitempty"`
	// Since is the epoch of the leader that wrote the set. Version rises at each change.
	Since   uint64 `json:"members_epoch,omitempty"`
	Version uint64 `json:"members_version,omitempty"`
	// Waived says that an operator has allowed a takeover without enough members.
	Waived bool `json:"members_waived,omitempty"`
}

func (set MemberSet) sameRules(other MemberSet) bool {
	return set.Acks == other.Acks && slices.Equal(set.Members, other.Members)
}

// Equal reports whether two sets are the same version.
func (set MemberSet) Equal(other MemberSet) bool {
	return set.sameRules(other) && set.Since == other.Since && set.Version == other.Version
}

// Count returns how many followers are among the members for which has is true, or
// 0 if those members cannot make a commit safe. That takes the leader, Acks
// followers and, if the leader has a zone, one follower in another.
func (set MemberSet) Count(has func(Member) bool) (followers int) {
	if set.Acks <= 0 || len(set.Members) == 0 || !has(set.Members[0]) {
		return 0
	}
	home := set.Members[0].Zone
	spans := home == ""
	for _, m := range set.Members[1:] {
		if has(m) {
			followers++
			spans = spans || (m.Zone != "" && m.Zone != home)
		}
	}
	if followers < set.Acks || !spans {
		return 0
	}
	return followers
}

// MeetsEveryQuorum reports whether every group of members that could make a commit safe has
// one for which reached is true.
func (set MemberSet) MeetsEveryQuorum(reached func(Member) bool) bool {
	return set.Count(func(m Member) bool { return !reached(m) }) == 0
}

// Levels returns, at each index n, the furthest progress that is safe on n followers or
// more, given what each member has acknowledged.
func (set MemberSet) Levels(acked map[Key]tail.Progress) (levels [MaxFollowers + 1]tail.Progress) {
	for _, candidate := range set.Members {
		at := acked[candidate.Key]
		if at.Epoch != set.Since {
			continue
		}
		count := set.Count(func(m Member) bool { return acked[m.Key].Epoch == set.Since && acked[m.Key].Compare(at.Offset) >= 0 })
		for n := 1; n <= min(count, MaxFollowers); n++ {
			if at.Compare(levels[n].Offset) > 0 {
				levels[n] = at
			}
		}
	}
	return levels
}

// Need is how many followers a connection waits for.
type Need int

// A positive Need is an exact count.
const (
	Majority Need = -1 // of the members, with the leader
	All      Need = -2
)

// Of returns the count among so many followers. Majority and All are at least 1.
func (n Need) Of(followers int) int {
	switch n {
	case Majority:
		return max((followers+1)/2, 1)
	case All:
		return max(followers, 1)
	}
	return int(n)
}

// NewMemberSet returns the set for a leader, its followers, and the needs of its connections.
func NewMemberSet(leader Member, followers []Member, needs []Need) MemberSet {
	if len(followers) == 0 {
		return MemberSet{}
	}
	set := MemberSet{Members: append([]Member{leader}, followers...)}
	for _, need := range needs {
		if count := need.Of(len(followers)); count <= len(followers) && (set.Acks == 0 || count < set.Acks) {
			set.Acks = count
		}
	}
	return set
}
