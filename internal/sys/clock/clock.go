// Package clock is the interface through which the state machines read the time and sleep, so
// that the simulation can supply its own clock.
package clock

import (
	"context"
	"time"
)

// Clock reads the time, and waits.
type Clock interface {
	// Elapsed counts from an arbitrary start shared by the machine's processes.
	// It never steps, and it runs on while the machine is suspended.
	Elapsed() time.Duration
	// Now is the wall clock. It labels records and decides nothing about safety.
	Now() time.Time
	// Sleep waits for d, or returns the error of ctx.
	Sleep(ctx context.Context, d time.Duration) error
}

// System is the machine's clock.
type System struct{}

// Now implements Clock.
func (System) Now() time.Time { return time.Now() }

// Sleep implements Clock.
func (System) Sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
