package quorum

import (
	"fmt"
	"math/bits"
	"testing"

	"github.com/walrust-go/walrust/internal/replication/tail"
)

func memberSet(need Need, zones ...string) MemberSet {
	var members []Member
	for i, zone := range zones {
		members = append(members, Member{Key: Key{ID: fmt.Sprint(i)}, Zone: zone})
	}
	r := NewMemberSet(members[0], members[1:], []Need{need})
	r.Since = 7
	return r
}

// in reads a set of members from the bits of a number.
func in(set int) func(Member) bool { return func(m Member) bool { return set>>(m.ID[0]-'0')&1 == 1 } }

func TestACandidateMeetsEverySetThatCanAcknowledge(t *testing.T) {
	for _, zones := range [][]string{{"", ""}, {"", "", ""}, {"", "", "", ""}, {"a", "a", "b"}, {"a", "b", "", "a", "c"}} {
		for _, need := range []Need{Majority, All, 1, 2, 8} {
			r := memberSet(need, zones...)
			for reached := range 1 << len(zones) {
				meetsAll := true
				for acked := range 1 << len(zones) {
					meetsAll = meetsAll && (r.Count(in(acked)) == 0 || acked&reached != 0)
					if r.Count(in(acked)) > 0 && bits.OnesCount(uint(acked)) < 2 {
						t.Errorf("%v, need %d: one machine acknowledges alone", zones, need)
					}
				}
				if r.MeetsEveryQuorum(in(reached)) != meetsAll {
					t.Errorf("%v, need %d: with members %b reached, MeetsEveryQuorum is %t", zones, need, reached, !meetsAll)
				}
			}
		}
	}
}

func TestLevels(t *testing.T) {
	for _, c := range []struct {
		members MemberSet
		acked   []uint32 // by the leader first
		want    [3]uint64
	}{
		{memberSet(Majority, "", "", ""), []uint32{9, 5, 3}, [3]uint64{0, 5, 3}},
		{memberSet(Majority, "", "", ""), []uint32{4, 5, 3}, [3]uint64{0, 4, 3}},
		{memberSet(All, "", "", ""), []uint32{9, 5, 3}, [3]uint64{0, 3, 3}},
		{memberSet(Majority, "a", "a", "b"), []uint32{9, 5, 3}, [3]uint64{0, 3, 3}},
		{memberSet(Majority, "a", "a", ""), []uint32{9, 5, 3}, [3]uint64{}},
		{memberSet(3, "", "", ""), []uint32{9, 5, 3}, [3]uint64{}},
	} {
		acked := map[Key]tail.Progress{}
		for i, index := range c.acked {
			acked[c.members.Members[i].Key] = tail.Progress{Offset: tail.Offset{Epoch: 7, Batch: 1, Index: index}, Serial: uint64(index)}
		}
		for n, want := range c.want {
			if got := c.members.Levels(acked)[n].Serial; got != want {
				t.Errorf("%+v with %v: level %d is %d, want %d", c.members, c.acked, n, got, want)
			}
		}
	}
}
