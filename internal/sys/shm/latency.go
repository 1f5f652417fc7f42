package shm

import (
	"slices"
	"sync/atomic"
	"time"
)

// LatencyBounds are the upper ends of all but the last bucket of a Latencies.
var LatencyBounds = [...]time.Duration{
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond, 10 * time.Millisecond, 25 * time.Millisecond,
	50 * time.Millisecond, 100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond, time.Second,
	2500 * time.Millisecond, 10 * time.Second,
}

// Latencies is a histogram in shared memory. Its buckets are not cumulative.
type Latencies struct {
	Buckets [len(LatencyBounds) + 1]atomic.Uint64
	Micros  atomic.Uint64 // the sum of all waits
}

// Add counts one wait.
func (l *Latencies) Add(d time.Duration) {
	i, _ := slices.BinarySearch(LatencyBounds[:], d)
	l.Buckets[i].Add(1)
	l.Micros.Add(uint64(d.Microseconds()))
}
