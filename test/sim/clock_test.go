package sim

import (
	"context"
	"time"

	"github.com/walrust-go/walrust/internal/sys/clock"
)

// machineClock is one machine's idea of time.
type machineClock struct {
	w        *world
	base     time.Duration // its reading at the true time since
	since    time.Duration
	permille time.Duration // its rate; 0 is frozen
	skew     time.Duration // of the wall clock
}

var _ clock.Clock = (*machineClock)(nil)

var origin = time.Date(2030, time.January, 1, 0, 0, 0, 0, time.UTC)

// maxDrift is how many thousandths a sound clock may be off. Two of them in
// opposite directions stay inside the lease's margin of a tenth.
const maxDrift = 40

func (w *world) normalRate() time.Duration { return w.between(1000-maxDrift, 1000+maxDrift) }

func (w *world) newClock() *machineClock {
	return &machineClock{w: w, base: w.between(time.Hour, 100*time.Hour), since: w.now, permille: w.normalRate()}
}

func (c *machineClock) read() time.Duration { return c.base + (c.w.now-c.since)*c.permille/1000 }

func (c *machineClock) set(step, permille time.Duration) {
	c.base, c.since, c.permille = c.read()+step, c.w.now, permille
}

// Elapsed may pause its caller on either side of the reading.
func (c *machineClock) Elapsed() time.Duration {
	c.w.preempt()
	reading := c.read()
	c.w.preempt()
	return reading
}

func (c *machineClock) Now() time.Time { return origin.Add(c.read() + c.skew) }

func (c *machineClock) Sleep(_ context.Context, d time.Duration) error {
	c.wait(d, false)
	return nil
}

// wait passes d by this clock, or with interruptible until the task is notified. It always
// takes some time, so that a busy loop cannot stop the world.
func (c *machineClock) wait(d time.Duration, interruptible bool) {
	t, end := c.w.running, c.read()+d
	for {
		trueWait := 50 * time.Microsecond
		if left := end - c.read(); left > 0 && (!interruptible || !t.notified) {
			trueWait += left * 1000 / max(c.permille, 1)
		}
		t.asleep = true
		t.suspend(trueWait)
		t.asleep = false
		if c.read() >= end || (interruptible && t.notified) {
			return
		}
	}
}
