package supervise

import (
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/node"
)

func TestMayStart(t *testing.T) {
	const now = time.Minute
	for standing, want := range map[node.Standing]bool{
		{Epoch: 7, Deadline: now + 1}:                 true,
		{Epoch: 7, Deadline: now}:                     false,
		{Epoch: 7, Deadline: now + 1, Draining: true}: false,
		{Deadline: now + 1}:                           false,
	} {
		if got := mayStart(standing, now); got != want {
			t.Errorf("mayStart(%+v) = %v", standing, got)
		}
	}
}

func TestStep(t *testing.T) {
	const epoch, deadline = 7, time.Minute
	for name, c := range map[string]struct {
		from     phase
		standing node.Standing
		to       phase
		until    time.Duration
	}{
		"leading":                      {running, node.Standing{Epoch: epoch}, running, deadline},
		"full spool":                   {running, node.Standing{Epoch: epoch, SpoolFull: true}, running, 0},
		"drain":                        {running, node.Standing{Epoch: epoch, Draining: true}, handingOver, deadline},
		"drain given up":               {handingOver, node.Standing{Epoch: epoch}, handingOver, deadline},
		"lost":                         {running, node.Standing{}, deposed, 0},
		"lost in a drain":              {handingOver, node.Standing{Draining: true}, deposed, 0},
		"lost and won again, unseen":   {running, node.Standing{Epoch: epoch + 2}, deposed, 0},
		"gate reopened while stopping": {deposed, node.Standing{Epoch: epoch}, deposed, 0},
	} {
		c.standing.Deadline = deadline
		if to, until := step(c.from, epoch, c.standing); to != c.to || until != c.until {
			t.Errorf("%s: got phase %d until %v, want phase %d until %v", name, to, until, c.to, c.until)
		}
	}
}

func TestOnlyALastingFailureGivesUpTheLease(t *testing.T) {
	const half = maxFailingTakeover / 2
	var watch takeoverWatch
	for i, c := range []struct{ failing, giveUp bool }{
		{true, false}, {true, false}, {false, false}, {true, false}, {true, false}, {true, true}, {true, false},
	} {
		got := watch.giveUp(node.Standing{TakeoverFailing: c.failing}, time.Duration(i+1)*half)
		if got != c.giveUp {
			t.Errorf("look %d: giveUp = %v", i, got)
		}
	}
}
