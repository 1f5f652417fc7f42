// Package hints spares a follower with many databases from polling each of them.
//
// The lease, which a follower reads anyway, carries a count of shipped batches for each of
// shm.Groups groups of database names. A follower polls a database while that is busy, and
// otherwise only when its group's count moves. The counts are only hints: a wrong one costs
// a request or a delay.
//
// The lease driver calls Encode and Post, and each database driver has a Pacer. There are no locks.
package hints

import (
	"fmt"
	"hash/crc32"
	"strings"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// fewDatabases is how many databases a node polls all the time, with no use of hints.
const fewDatabases = 4

// ManyDatabases reports whether the node relies on hints. It counts the databases of all
// the node's processes, closed ones too.
func ManyDatabases(node *shm.Node) bool { return node.UsedCount.Load() > fewDatabases }

func groupOf(database string) int { return int(crc32.ChecksumIEEE([]byte(database)) % shm.Groups) }

// AddDatabase counts a database for ManyDatabases.
func AddDatabase(node *shm.Node, database string) {
	counted := node.Used[groupOf(database)].Swap(true)
	if !counted {
		node.UsedCount.Add(1)
	}
}

// Encode returns a leader's counts as the lease carries them: "group:count", separated by spaces.
func Encode(node *shm.Node, solo bool) string {
	if solo && !ManyDatabases(node) {
		return "" // a solo lease is not renewed, so each change would cost a write
	}
	var counts []string
	for group := range shm.Groups {
		// Group 0 is always there, because an empty text means that the leader gives no hints.
		if count := node.Shipped[group].Load(); count > 0 || group == 0 {
			counts = append(counts, fmt.Sprintf("%d:%d", group, uint32(count)))
		}
	}
	return strings.Join(counts, " ")
}

// Post copies a lease's counts to a follower's control block, and reports whether any has
// moved. A hint is the epoch in its high half and the count in its low half, so all hints
// move with the epoch: a leader may die before it has published its last counts.
func Post(node *shm.Node, lease election.Lease) (moved bool) {
	var counts [shm.Groups]uint32
	for field := range strings.FieldsSeq(lease.Changes) {
		var group, count uint32
		if _, err := fmt.Sscanf(field, "%d:%d", &group, &count); err == nil && group < shm.Groups {
			counts[group] = count
		}
	}
	for group, count := range counts {
		hint := lease.Epoch<<32 | uint64(count)
		if lease.Changes == "" {
			hint = 0
		}
		previous := node.LeaseHints[group].Swap(hint)
		moved = moved || previous != hint
	}
	return moved
}
