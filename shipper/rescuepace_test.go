package shipper

import (
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/require"
)

// rescuesBeside steps p once a second from start to end, beside a writer with the given period.
// It returns the number of rescues, and whether the file is left diverged.
func rescuesBeside(p *rescuePacer, start, end, period time.Duration) (rescues int, diverged bool) {
	walEnd := p.walEnd
	diverged = p.phase == inPause
	for now := start; now < end; now += time.Second {
		if now%period == 0 {
			walEnd.Frame++
			diverged = true
		}
		if p.phase == inPause {
			p.observe(now, walEnd)
		}
		if diverged && p.phase != inPause && !p.beginPause(now) {
			p.rescued(now)
			rescues, diverged = rescues+1, false
		}
	}
	return rescues, diverged
}

func TestRescuesGrowWithTheLogarithmOfTime(t *testing.T) {
	const week = 7 * 24 * time.Hour
	for _, period := range []time.Duration{time.Second, 7 * time.Second, 90 * time.Second, 59 * time.Minute} {
		rescues, _ := rescuesBeside(&rescuePacer{}, 0, week, period)
		if rescues <= promptRescues || rescues > 20 {
			t.Errorf("a write every %v causes %d rescues in a week", period, rescues)
		}
	}
}

func TestAQuietWriterEndsThePauseAndIsForgotten(t *testing.T) {
	const day, never = 24 * time.Hour, 1000 * time.Hour
	var p rescuePacer
	_, diverged := rescuesBeside(&p, 0, day, time.Second)
	require.Equal(t, "that the file is left diverged beside the writer", diverged, true)
	rescues, _ := rescuesBeside(&p, day, day+10*time.Second, never)
	require.Equal(t, "the rescues once the writer has stopped", rescues, 1)
	rescues, _ = rescuesBeside(&p, 2*day, 2*day+10*time.Second, time.Second)
	require.Equal(t, "the rescues when it starts again a day later", rescues, promptRescues)
}
