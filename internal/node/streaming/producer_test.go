package streaming

import "testing"

func TestLagSlowsWritersAndNeverRefusesThem(t *testing.T) {
	for commits, want := range map[uint64]uint64{0: 0, 2000: 0, 2001: 750, 3000: 875, 4000: 999, 1_000_000: 999} {
		if got := lagPressure(commits); got != want {
			t.Errorf("%d unacknowledged commits give pressure %d, want %d", commits, got, want)
		}
	}
}
