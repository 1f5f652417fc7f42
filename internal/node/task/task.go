// Package task starts, restarts and wakes the goroutines of a node. Every goroutine that it
// starts is in a WaitGroup of its owner, and its panic is reported instead of ending the host.
package task

import (
	"context"
	"sync"
	"time"

	"github.com/walrust-go/walrust/internal/sys/clock"
	"github.com/walrust-go/walrust/internal/sys/report"
)

const (
	// StandbyCheck is how often a process tries to take over work that another process of its node runs.
	StandbyCheck = 100 * time.Millisecond
	// restartPause is how long failed work waits before it runs again.
	restartPause = time.Second
	// outliveBy bounds each request that a stopping node still makes.
	outliveBy = time.Second
	// Forever is the sleep of a goroutine for which only a notification can make work.
	Forever = time.Hour
)

// Supervise runs work in a goroutine, and again whenever it returns, until ctx ends.
// Failures are reported under subject.
func Supervise(ctx context.Context, workers *sync.WaitGroup, subject string, work func(context.Context) error) {
	SuperviseWhen(ctx, workers, subject, func() bool { return true }, work)
}

// SuperviseWhen is Supervise for work that one process does for the whole node. It stands
// by until tryLock has taken the file lock for that work.
func SuperviseWhen(ctx context.Context, workers *sync.WaitGroup, subject string, tryLock func() bool, work func(context.Context) error) {
	workers.Go(func() {
		var reporter report.Once
		var pause time.Duration
		for (clock.System{}).Sleep(ctx, pause) == nil && ctx.Err() == nil {
			pause = StandbyCheck
			if tryLock() {
				reporter.Set(subject, report.Guard(func() error { return work(ctx) }))
				pause = restartPause
			}
		}
	})
}

// Go runs a goroutine of the peer link once.
func Go(workers *sync.WaitGroup, work func()) {
	workers.Go(func() {
		if err := report.Guard(func() error { work(); return nil }); err != nil {
			report.Errorf("the peer link: %v", err)
		}
	})
}

// Sleep waits for d, or until wake is closed, and reports whether ctx is still alive. wake may be nil.
func Sleep(ctx context.Context, wake <-chan struct{}, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-wake:
	case <-timer.C:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Outlive returns a context that ends a second after ctx does, for a request that a stop should not cut off.
func Outlive(ctx context.Context) (context.Context, context.CancelFunc) {
	longer, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(outliveBy, cancel) })
	return longer, func() { stop(); cancel() }
}
