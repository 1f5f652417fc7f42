// Package route holds what the client, the gateway and the SQL server share in
// getting a request to the right node: its headers, the order of bookmarks, the
// wait for a leader, and a way to send that knows when nothing was delivered.
package route

import (
	"strings"
	"sync"

	"github.com/walrust-go/walrust/internal/replication/bookmark"
)

const (
	// BookmarkHeader carries a bookmark in the response to a write, and in a later request.
	BookmarkHeader = "Walrust-Bookmark"
	// DirectHeader asks a node to answer 421 instead of forwarding or waiting. Every
	// forwarded request has it, so none can go round in a loop.
	DirectHeader = "Walrust-Direct"
	// RelayedHeader marks a request that a node has passed to the holder of its stream.
	// The holder may forward it to the leader, but does not relay it again.
	RelayedHeader = "Walrust-Relayed"

	maxBookmarkBytes = 200
)

// WellFormed reports whether text has only a bookmark's characters, and so is safe in a quoted
// pragma. It does not parse text: a bookmark of a later format is passed on too.
func WellFormed(text string) bool {
	return text != "" && len(text) <= maxBookmarkBytes && strings.Trim(text, "abcdefghijklmnopqrstuvwxyz0123456789-") == ""
}

// parsePair reports false unless a and b are bookmarks of the same database.
func parsePair(a, b string) (first, second bookmark.Bookmark, ok bool) {
	first, errA := bookmark.Parse(a)
	second, errB := bookmark.Parse(b)
	return first, second, errA == nil && errB == nil && first.Database == second.Database
}

// Covers reports whether a node at bookmark a shows every commit up to b that has survived.
// It is false if the two cannot be compared.
func Covers(a, b string) bool {
	shown, wanted, ok := parsePair(a, b)
	return ok && (shown.Epoch > wanted.Epoch || (shown.Epoch == wanted.Epoch && shown.Serial >= wanted.Serial))
}

// PastEpoch reports whether b is of the same database as a, and was written after epoch.
func PastEpoch(a, b string, epoch uint64) bool {
	_, other, ok := parsePair(a, b)
	return ok && other.Epoch > epoch
}

// Latest keeps the newest of the bookmarks that responses bring, in any order. It is safe for
// concurrent use.
type Latest struct {
	mu   sync.Mutex
	text string // guarded by mu
}

// Advance keeps text, unless it is empty, malformed or covered by the bookmark already kept.
func (l *Latest) Advance(text string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if WellFormed(text) && !Covers(l.text, text) {
		l.text = text
	}
}

// Get returns the newest bookmark, or "".
func (l *Latest) Get() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text
}
