package integration

import (
	"sync"
	"sync/atomic"
	"testing"
)

// crew is the work that goes on in the background of a test.
type crew struct {
	t        *testing.T
	stopping atomic.Bool
	running  sync.WaitGroup
}

// newCrew must be called after the processes that the crew uses have started,
// so that a failing test stops the crew before it kills them.
func newCrew(t *testing.T) *crew {
	c := &crew{t: t}
	t.Cleanup(c.stop)
	return c
}

// repeat runs step at least once, and until stop. An error fails the test.
func (c *crew) repeat(step func() error) {
	c.running.Go(func() {
		for {
			if err := step(); err != nil {
				c.t.Error(err)
				return
			}
			if c.stopping.Load() {
				return
			}
		}
	})
}

func (c *crew) stop() {
	c.stopping.Store(true)
	c.running.Wait()
}
