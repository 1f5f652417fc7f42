package streaming

import "github.com/walrust-go/walrust/internal/replication/tail"

// A stream begins with the follower's subscription. The source then sends a tail.Status,
// followed by records and further statuses, and the follower sends receipts.

type subscription struct {
	tail.Holdings
	Disk string `json:"disk"` // as in the follower's quorum.Key
	// Window is the most bytes that may be on their way, beyond one record.
	Window int64 `json:"window"`
	// Cascade accepts a follower as the source. Such a stream counts toward no quorum.
	Cascade bool `json:"cascade,omitempty"`
}

type receipt struct {
	Bytes   int64  `json:"bytes"` // of all records received on this stream
	Applied uint64 `json:"applied_txid"`
	// Synced is the acknowledgement: the records up to here are on the follower's disk.
	Synced tail.Progress `json:"synced,omitzero"`
}
