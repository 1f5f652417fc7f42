// Package quorum decides when followers' acknowledgements make a commit safe, and
// what a new leader must do so that they stay true. docs/link.md gives the argument.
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

// Key names a member. Disk is drawn when its tails begin, so a node that has lost
// them is not taken for the one that acknowledged them.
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
	// Members begins with the leader that wrote the roster.
	Members []Member `json:"members,omitempty"`
	// Acks is the fewest followers that make a commit safe, or 0 if none do.
	Acks int `json:"acks,omitempty"`
	// Since is that leader's epoch. Version rises at each change.
	Since   uint64 `json:"members_epoch,omitempty"`
	Version uint64 `json:"members_version,omitempty"`
	// Waived says that an operator has allowed a takeover without enough members.
	Waived bool `json:"members_waived,omitempty"`
}

func (r MemberSet) sameRules(other MemberSet) bool {
	return r.Acks == other.Acks && slices.Equal(r.Members, other.Members)
}

// Equal reports whether two rosters are the same version.
func (r MemberSet) Equal(other MemberSet) bool {
	return r.sameRules(other) && r.Since == other.Since && r.Version == other.Version
}

// Count returns how many followers are among the members for which has is true, or
// 0 if those members cannot make a commit safe. That takes the leader, Acks
// followers and, if the leader has a zone, one follower in another.
func (r MemberSet) Count(has func(Member) bool) (followers int) {
	if r.Acks <= 0 || len(r.Members) == 0 || !has(r.Members[0]) {
		return 0
	}
	home := r.Members[0].Zone
	spans := home == ""
	for _, m := range r.Members[1:] {
		if has(m) {
			followers++
			spans = spans || (m.Zone != "" && m.Zone != home)
		}
	}
	if followers < r.Acks || !spans {
		return 0
	}
	return followers
}

// MeetsEveryQuorum reports whether every set that could make a commit safe has a member for
// which reached is true.
func (r MemberSet) MeetsEveryQuorum(reached func(Member) bool) bool {
	return r.Count(func(m Member) bool { return !reached(m) }) == 0
}

// Levels returns, at each index n, the latest point that is safe on n followers or
// more, given what each member has vouched for.
func (r MemberSet) Levels(vouched map[Key]tail.Progress) (levels [MaxFollowers + 1]tail.Progress) {
	for _, candidate := range r.Members {
		at := vouched[candidate.Key]
		if at.Epoch != r.Since {
			continue
		}
		count := r.Count(func(m Member) bool { return vouched[m.Key].Epoch == r.Since && vouched[m.Key].Compare(at.Offset) >= 0 })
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

// Of returns the count among so many followers. It is never 0.
func (n Need) Of(followers int) int {
	switch n {
	case Majority:
		return max((followers+1)/2, 1)
	case All:
		return max(followers, 1)
	}
	return int(n)
}

// NewMemberSet returns the rules for a leader, its followers, and the needs of its connections.
func NewMemberSet(leader Member, followers []Member, needs []Need) MemberSet {
	if len(followers) == 0 {
		return MemberSet{}
	}
	r := MemberSet{Members: append([]Member{leader}, followers...)}
	for _, need := range needs {
		if count := need.Of(len(followers)); count <= len(followers) && (r.Acks == 0 || count < r.Acks) {
			r.Acks = count
		}
	}
	return r
}
