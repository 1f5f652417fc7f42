// Package route holds what the client, the gateway and the SQL server share in
// getting a request to the right node: its headers, the order of bookmarks, the
// wait for a leader, and a way to send that knows when nothing was delivered.
package route

import (
	"fmt"
	"strings"
	"sync"
)

const (
	// BookmarkHeader carries a bookmark: back from a write, and forth with a read.
	BookmarkHeader = "Walrust-Bookmark"
	// DirectHeader asks a node to answer 421 instead of forwarding or waiting. Every
	// forwarded request has it, so none can go round in a loop.
	DirectHeader = "Walrust-Direct"
	// RelayedHeader marks a request that a node has passed to the holder of its stream.
	// The holder may forward it to the leader, but does not relay it again.
	RelayedHeader = "Walrust-Relayed"

	maxBookmarkBytes = 200
)

// WellFormed reports whether text could be a bookmark, and so is safe in quotes.
func WellFormed(text string) bool {
	return text != "" && len(text) <= maxBookmarkBytes && strings.Trim(text, "abcdefghijklmnopqrstuvwxyz0123456789-") == ""
}

type position struct{ database, epoch, serial, batch uint64 }

func parse(bookmark string) (p position, ok bool) {
	_, err := fmt.Sscanf(bookmark, "w1-%x-%x-%x-%x", &p.database, &p.epoch, &p.serial, &p.batch)
	return p, err == nil
}

// Covers reports whether a node at bookmark a shows all that has survived of b. It
// is false if the two cannot be compared.
func Covers(a, b string) bool {
	p, okA := parse(a)
	q, okB := parse(b)
	return okA && okB && p.database == q.database && (p.epoch > q.epoch || (p.epoch == q.epoch && p.serial >= q.serial))
}

// PastEpoch reports whether b is of the same database as a, and was written after epoch.
func PastEpoch(a, b string, epoch uint64) bool {
	p, okA := parse(a)
	q, okB := parse(b)
	return okA && okB && p.database == q.database && q.epoch > epoch
}

// Latest keeps the furthest of the bookmarks that answers bring in any order.
type Latest struct {
	mu       sync.Mutex
	bookmark string
}

// Advance takes note of a bookmark, which may be empty.
func (l *Latest) Advance(bookmark string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if WellFormed(bookmark) && !Covers(l.bookmark, bookmark) {
		l.bookmark = bookmark
	}
}

// Get returns the furthest bookmark, or "".
func (l *Latest) Get() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.bookmark
}
