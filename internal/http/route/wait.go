package route

import (
	"context"
	"time"

	"github.com/walrust-go/walrust/internal/sys/backoff"
)

// DefaultLeaderWait is how long a request waits for a leader: several times the default lease.
const DefaultLeaderWait = 30 * time.Second

var retryBackoff = backoff.Policy{First: 5 * time.Millisecond, Max: 100 * time.Millisecond}

// Wait paces the attempts of one request.
type Wait struct {
	deadline time.Time
	retries  int
}

// NewWait starts a wait that ends after timeout.
func NewWait(timeout time.Duration) *Wait { return &Wait{deadline: time.Now().Add(timeout)} }

// Again pauses, and reports whether to make another attempt.
func (w *Wait) Again(ctx context.Context) bool {
	if time.Now().After(w.deadline) {
		return false
	}
	select {
	case <-time.After(retryBackoff.Pause(w.retries)):
	case <-ctx.Done():
	}
	w.retries++
	return ctx.Err() == nil
}
