package integration

import (
	"sync"
	"sync/atomic"
	"testing"
)

// workerGroup runs steps in the background of a test.
type workerGroup struct {
	t        *testing.T
	stopping atomic.Bool
	running  sync.WaitGroup
}

// newWorkerGroup must be called after the processes that the workers use have
// started, so that a failing test stops the workers before it kills those processes.
func newWorkerGroup(t *testing.T) *workerGroup {
	g := &workerGroup{t: t}
	t.Cleanup(g.stop)
	return g
}

// repeat runs step at least once, and until stop. An error fails the test.
func (g *workerGroup) repeat(step func() error) {
	g.running.Go(func() {
		for {
			if err := step(); err != nil {
				g.t.Error(err)
				return
			}
			if g.stopping.Load() {
				return
			}
		}
	})
}

func (g *workerGroup) stop() {
	g.stopping.Store(true)
	g.running.Wait()
}
