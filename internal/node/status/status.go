// Package status shows a node to its operators: the result of PRAGMA walrust_status, the
// admin routes' view of the node, and the events in the log. It reads the control blocks,
// so it works in any process of the node, and it decides nothing. It has no locks.
package status

import (
	"cmp"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/node/local"
)

// Status is the result of PRAGMA walrust_status. docs/reference.md defines it.
type Status struct {
	Role           string               `json:"role"`
	Node           string               `json:"node"`
	Database       string               `json:"database"`
	Epoch          uint64               `json:"epoch"`
	SessionID      string               `json:"session_id"`
	Leader         string               `json:"leader"`
	LeaderAddress  string               `json:"leader_address"`
	TXID           uint64               `json:"txid"`
	DurableTXID    uint64               `json:"durable_txid"`
	Checksum       string               `json:"checksum"`
	ChecksumTXID   uint64               `json:"checksum_txid"`
	LagMillis      int64                `json:"lag_ms"`
	UnshippedBytes int64                `json:"unshipped_bytes"`
	LinkAddress    string               `json:"link_address"`
	AdminAddress   string               `json:"admin_address"`
	Source         string               `json:"streaming_from"`
	Members        []string             `json:"members"`
	Acks           int                  `json:"acks"`
	InSync         int64                `json:"in_sync"`
	Followers      []local.StreamStatus `json:"streaming_to"`
	SnapshotAt     time.Time            `json:"snapshot_at,omitzero"`
	Rescued        []string             `json:"rescued"`
	LastError      string               `json:"last_error"`
}

// Of returns a database's status, but for Role, which depends on who asks.
func Of(db *local.Database) Status {
	file, node := db.Status(), db.Node.LeaseStatus()
	lease := node.Lease
	if direct := db.Node.DirectLease.Load(); direct != nil {
		lease = *direct
	}
	s := Status{
		Node: cmp.Or(node.Node, db.Node.ID), Database: db.Options.Name,
		Epoch: lease.Epoch, SessionID: lease.SessionID,
		TXID:        file.TXID() + min(db.UnsealedCommits(file), batch.Span-1),
		DurableTXID: file.Shipped.TXID(), Checksum: file.Sealed.Checksum.String(), ChecksumTXID: file.Sealed.TXID(),
		LagMillis: db.Lag(file).Milliseconds(), UnshippedBytes: file.SpoolBytes,
		LinkAddress: db.Node.Endpoint().Address, AdminAddress: adminAddress(db.Node), Source: file.Source,
		Members: []string{}, Acks: lease.Acks, InSync: db.Control.InSync.Load(), Followers: []local.StreamStatus{},
		Rescued:   sidefile.Rescued(db.Path),
		LastError: cmp.Or(db.LastError(), file.CompactionError, node.LinkError, file.LinkError),
	}
	for _, m := range lease.Members {
		s.Members = append(s.Members, m.ID)
	}
	db.Control.Followers.Load(&s.Followers)
	if file.SnapshotUnixMilli != 0 {
		s.SnapshotAt = time.UnixMilli(file.SnapshotUnixMilli).UTC()
	}
	if !lease.Released {
		s.Leader, s.LeaderAddress = lease.InstanceID, lease.Address
	}
	return s
}
