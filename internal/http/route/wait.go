package route

import (
	"context"
	"time"
)

const (
	// Patience is how long a request waits for a leader by default: several times
	// the default lease.
	Patience = 30 * time.Second

	firstPause   = 5 * time.Millisecond
	longestPause = 100 * time.Millisecond
)

// Wait paces the attempts of one request.
type Wait struct {
	until time.Time
	pause time.Duration
}

// NewWait starts a wait that ends after patience.
func NewWait(patience time.Duration) *Wait {
	return &Wait{until: time.Now().Add(patience), pause: firstPause}
}

// Again pauses, and reports whether to make another attempt.
func (w *Wait) Again(ctx context.Context) bool {
	if time.Now().After(w.until) {
		return false
	}
	select {
	case <-time.After(w.pause):
	case <-ctx.Done():
	}
	w.pause = min(2*w.pause, longestPause)
	return ctx.Err() == nil
}
