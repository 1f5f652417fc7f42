package node

import (
	"cmp"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
)

// status is the result of PRAGMA walrust_status. docs/reference.md defines it.
type status struct {
	Role           string         `json:"role"`
	Node           string         `json:"node"`
	Database       string         `json:"database"`
	Epoch          uint64         `json:"epoch"`
	SessionID      string         `json:"session_id"`
	Leader         string         `json:"leader"`
	LeaderAddress  string         `json:"leader_address"`
	TXID           uint64         `json:"txid"`
	DurableTXID    uint64         `json:"durable_txid"`
	Checksum       string         `json:"checksum"`
	ChecksumTXID   uint64         `json:"checksum_txid"`
	LagMillis      int64          `json:"lag_ms"`
	UnshippedBytes int64          `json:"unshipped_bytes"`
	LinkAddress    string         `json:"link_address"`
	AdminAddress   string         `json:"admin_address"`
	Source         string         `json:"streaming_from"`
	Members        []string       `json:"members"`
	Acks           int            `json:"acks"`
	InSync         int64          `json:"in_sync"`
	Followers      []followerNote `json:"streaming_to"`
	SnapshotAt     time.Time      `json:"snapshot_at,omitzero"`
	Rescued        []string       `json:"rescued"`
	LastError      string         `json:"last_error"`
}

func (d *Database) status() status {
	note, lease := d.note(), d.node.note()
	s := status{
		Node: cmp.Or(lease.Node, d.node.id), Database: d.options.Name,
		Epoch: lease.Lease.Epoch, SessionID: lease.Lease.SessionID,
		TXID:        note.txid() + min(d.unsealed(note), batch.Span-1),
		DurableTXID: note.Shipped.TXID(), Checksum: note.Sealed.Checksum.String(), ChecksumTXID: note.Sealed.TXID(),
		LagMillis: d.lag(note).Milliseconds(), UnshippedBytes: note.TailBytes,
		Rescued: sidefile.Rescued(d.Path), LastError: cmp.Or(d.lastError(), note.HistoryError, lease.LinkError, note.LinkError),
		LinkAddress: d.node.endpoint().Address, Source: note.Source, Members: []string{}, Followers: []followerNote{},
		Acks: lease.Lease.Acks, InSync: d.Control.InSync.Load(), AdminAddress: d.node.adminAddress(),
	}
	for _, m := range lease.Lease.Members {
		s.Members = append(s.Members, m.ID)
	}
	d.Control.Followers.Load(&s.Followers)
	if note.SnapshotUnixMilli != 0 {
		s.SnapshotAt = time.UnixMilli(note.SnapshotUnixMilli).UTC()
	}
	if !lease.Lease.Released {
		s.Leader, s.LeaderAddress = lease.Lease.InstanceID, lease.Lease.Address
	}
	return s
}

// unsealed counts the commits made since note's last batch.
func (d *Database) unsealed(note databaseNote) uint64 {
	return max(d.Control.Commits.Load(), note.SealedCommits) - note.SealedCommits
}

// lastError returns the failure that the database is now retrying through, or "".
func (d *Database) lastError() string {
	if d.detached.Load() {
		return errStopped.Error()
	}
	return cmp.Or(d.note().Error, d.node.note().Error)
}

// lag is the age of the oldest unshipped batch or, on a follower that has fallen
// behind its polls, the time since it was last at the head of the log.
func (d *Database) lag(note databaseNote) time.Duration {
	if note.Tail > 0 {
		return max(time.Since(time.UnixMilli(note.TailUnixMilli)), 0)
	}
	if lease := d.node.note(); note.Quiet {
		note.CurrentAt, note.Error = max(note.CurrentAt, lease.CurrentAt), cmp.Or(note.Error, lease.Error)
	}
	stale := now() - note.CurrentAt
	if d.leading() || (note.Error == "" && stale < d.options.PollInterval+time.Second) {
		return 0
	}
	return stale
}
