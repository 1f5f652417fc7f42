package shm

import "sync/atomic"

// Request asks a driver, in any process, to do one job. One run of the job serves all who
// asked before it began. An asker takes a ticket with Asked.Add(1), notifies the driver, and
// waits until Done reaches that ticket.
type Request struct{ Asked, Done atomic.Uint64 }

// Pending reports whether anyone is waiting. The driver calls it before the job, and stores
// ticket in Done afterwards.
func (r *Request) Pending() (ticket uint64, ok bool) {
	ticket = r.Asked.Load()
	return ticket, ticket > r.Done.Load()
}

// Raise sets counter to value, unless it is already higher.
func Raise(counter *atomic.Uint64, value uint64) {
	for {
		old := counter.Load()
		if old >= value || counter.CompareAndSwap(old, value) {
			return
		}
	}
}
