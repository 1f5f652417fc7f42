package ack

import (
	"time"

	"github.com/walrust-go/walrust/internal/sys/shm"
)

// LeadingEpoch returns the epoch in which the node leads a database, or 0. That takes a log
// that is fenced in the epoch that the node holds, and a lease that has not run out.
// held_epoch in cext/gate.c is the same rule. The gate there is stricter: it also refuses commits
// while the node is draining, and in a process that has stopped or forked.
func LeadingEpoch(node *shm.Node, db *shm.Database, now func() time.Duration) uint64 {
	fencedEpoch := db.FencedEpoch.Load()
	if fencedEpoch != 0 && fencedEpoch == node.Epoch.Load() && int64(now()) < node.Deadline.Load() {
		return fencedEpoch
	}
	return 0
}

// UsableEpoch returns the epoch that the node holds, or 0 if that has been rejected. The lease
// driver gives up a rejected epoch only when it next runs, and until then a database that is
// opened again must not take up the epoch that it has yielded.
func UsableEpoch(node *shm.Node) uint64 {
	if epoch := node.Epoch.Load(); epoch > node.RejectedEpoch.Load() {
		return epoch
	}
	return 0
}

// AllDurable reports whether the bucket has every commit, and no commit is in progress.
// Committing is read first, because a commit raises Commits before it clears Committing.
func AllDurable(db *shm.Database) bool {
	return db.Committing.Load() == 0 && db.Durable.Load() >= db.Commits.Load()
}
