package main

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// In the library the Go heap is walrust's alone, and the host counts it as overhead.
// So it is collected early, and given back to the system when work has died down.
const (
	gcPercent         = 50
	trimCheckInterval = 2 * time.Second
	// A trim needs trimAfterBytes allocated since the last trim, and less than idleBytes since the last check.
	trimAfterBytes = 1 << 20
	idleBytes      = 1 << 20
)

func init() {
	debug.SetGCPercent(gcPercent)
	go trim() // for the life of the process
}

func trim() {
	sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	var checked, trimmed uint64
	for range time.Tick(trimCheckInterval) {
		metrics.Read(sample)
		allocated := sample[0].Value.Uint64()
		if allocated-checked < idleBytes && allocated-trimmed > trimAfterBytes {
			runtime.GC() // a pooled buffer outlives one collection
			debug.FreeOSMemory()
			trimmed = allocated
		}
		checked = allocated
	}
}
