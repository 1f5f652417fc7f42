package node

import (
	"fmt"
	"hash/crc32"
	"strings"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// A follower with many databases cannot afford to poll each. The lease, which it
// reads anyway, carries a count of batches for each of shm.Groups groups of
// names. It polls a database while that is busy, and otherwise only when its
// group's count moves. The counts are hints: a wrong one costs a request or a delay.
const (
	// fewDatabases are each polled all the time.
	fewDatabases = 4
	// busyFor is how many polls follow a change.
	busyFor = 10
	// quietPoll is the poll of a database that no hint has named.
	quietPoll = 5 * time.Minute
)

// hasMany counts the databases of all the node's processes, closed ones too.
func (n *node) hasMany() bool { return n.board.Control.UsedCount.Load() > fewDatabases }

func groupOf(name string) int { return int(crc32.ChecksumIEEE([]byte(name)) % shm.Groups) }

func (n *node) count(name string) {
	if !n.board.Control.Used[groupOf(name)].Swap(true) {
		n.board.Control.UsedCount.Add(1)
	}
}

// changes encodes the counts for the lease.
func (n *node) changes() string {
	if n.options.Role == config.RoleSolo && !n.hasMany() {
		return "" // each change would cost it a write of the lease
	}
	var counts []string
	for group := range shm.Groups {
		if count := n.board.Control.Shipped[group].Load(); count > 0 || group == 0 { // never empty
			counts = append(counts, fmt.Sprintf("%d:%d", group, uint32(count)))
		}
	}
	return strings.Join(counts, " ")
}

// hear posts the lease's counts on the board, and reports whether any has moved.
// They all move with the epoch, since a leader may die with changes untold.
func (n *node) hear(lease election.Lease) (moved bool) {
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
		moved = n.board.Control.LeaseHints[group].Swap(hint) != hint || moved
	}
	return moved
}

// pace is one database's use of the hints.
type pace struct {
	group     int
	heard     uint64
	changedAt time.Duration
	resting   bool // the next poll waits for a hint
	// lead is the least by which the file's batches have exceeded the count, in leadEpoch.
	lead      int64
	leadEpoch uint64
}

func newPace(name string) pace {
	return pace{group: groupOf(name), changedAt: now()}
}

// hinted reports whether a resting database's group has changed since the last call.
func (r *runner) hinted() bool {
	heard := r.NodeControl.LeaseHints[r.pace.group].Load()
	moved := heard != r.pace.heard
	if r.pace.heard = heard; moved && r.pace.resting {
		r.pace.changedAt = now()
	}
	return moved && r.pace.resting
}

// missedBatches reports whether the lease counts batches that polls have not
// found, as when they have been pruned.
func (r *runner) missedBatches() bool {
	heard := r.NodeControl.LeaseHints[r.pace.group].Load()
	epoch, lead := heard>>32, int64(r.file.State().Shipped.Next)-int64(uint32(heard))
	missed := epoch == r.pace.leadEpoch && lead < r.pace.lead
	if missed || epoch != r.pace.leadEpoch {
		r.pace.lead, r.pace.leadEpoch = lead, epoch
	}
	return missed && heard != 0
}

// quiet reports whether a follower may wait for a hint instead of polling.
func (r *runner) quiet() bool {
	return r.pace.heard != 0 && now()-r.pace.changedAt > busyFor*r.options.PollInterval && r.node.hasMany()
}

// shipped counts a leader's batch. If followers may have stopped polling, the
// lease goes out early.
func (r *runner) shipped() {
	r.NodeControl.Active.Store(true)
	r.NodeControl.Shipped[r.pace.group].Add(1)
	if now()-r.pace.changedAt > busyFor/2*r.options.PollInterval && r.node.hasMany() {
		r.NodeControl.ChangesPending.Store(true)
		r.node.election.Notify()
	}
	r.pace.changedAt = now()
}
