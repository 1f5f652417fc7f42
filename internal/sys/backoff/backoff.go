// Package backoff is the one formula for the pause before a retry. It has no jitter and
// reads no clock, so the simulation can run its callers.
package backoff

import "time"

// Policy is an exponential backoff: the pause starts at First, and doubles up to Max.
type Policy struct{ First, Max time.Duration }

// Pause returns how long to wait when so many retries have already failed.
func (p Policy) Pause(retries int) time.Duration {
	doublings := max(retries, 0)
	if p.First > p.Max>>doublings { // compared this way round, nothing overflows
		return p.Max
	}
	return p.First << doublings
}
