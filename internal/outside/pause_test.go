package outside

import (
	"testing"
	"time"
)

func TestPausesLeaveAQuarterOfTheTime(t *testing.T) {
	for _, length := range []time.Duration{5 * time.Millisecond, drainWait, maxPause} {
		var budget pauseBudget
		var paused time.Duration
		const span = time.Minute
		start := time.Unix(1, 0)
		for now := start; now.Sub(start) < span; now = now.Add(time.Millisecond) {
			if budget.allows(now) {
				budget.spend(now, now.Add(length))
				now, paused = now.Add(length), paused+length
			}
		}
		if paused < span/2 || paused > span*3/4+maxPause {
			t.Errorf("pauses of %v took %v of %v", length, paused, span)
		}
	}
}
