package backoff

import (
	"math"
	"testing"
	"time"
)

func TestPauseDoublesUpToItsLimit(t *testing.T) {
	policy := Policy{First: 50 * time.Millisecond, Max: time.Second}
	for retries, want := range map[int]time.Duration{
		-1: 50 * time.Millisecond, 0: 50 * time.Millisecond, 1: 100 * time.Millisecond, 4: 800 * time.Millisecond,
		5: time.Second, 64: time.Second, math.MaxInt: time.Second,
	} {
		if got := policy.Pause(retries); got != want {
			t.Errorf("after %d retries the pause is %s, want %s", retries, got, want)
		}
	}
}
