package harness

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"sync"
)

// T is the part of testing.TB that the harness needs.
type T interface {
	Helper()
	Logf(format string, args ...any)
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
	Failed() bool
	Cleanup(func())
	TempDir() string
}

// Run gives a T to a program that is not a test. It calls body, then the
// cleanups, and returns every failure that they reported. Logf writes to log.
func Run(log io.Writer, body func(T)) error {
	r := &runner{log: log}
	for step := func() { body(r) }; step != nil; step = r.nextCleanup() {
		// Fatalf ends the goroutine that calls it, so each step gets its own.
		var wg sync.WaitGroup
		wg.Go(step)
		wg.Wait()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return errors.Join(r.failures...)
}

type runner struct {
	mu       sync.Mutex // guards every field
	log      io.Writer
	failures []error
	cleanups []func()
}

func (r *runner) Helper() {}

func (r *runner) Logf(format string, args ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	fmt.Fprintf(r.log, format+"\n", args...)
}

func (r *runner) Errorf(format string, args ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failures = append(r.failures, fmt.Errorf(format, args...))
}

func (r *runner) Fatalf(format string, args ...any) {
	r.Errorf(format, args...)
	runtime.Goexit()
}

func (r *runner) Failed() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.failures) > 0
}

func (r *runner) Cleanup(cleanup func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cleanups = append(r.cleanups, cleanup)
}

func (r *runner) TempDir() string {
	dir, err := os.MkdirTemp("", "walrust-")
	check(r, err, "make a temporary directory")
	r.Cleanup(func() { check(r, os.RemoveAll(dir), "remove a temporary directory") })
	return dir
}

func (r *runner) nextCleanup() func() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.cleanups) == 0 {
		return nil
	}
	last := r.cleanups[len(r.cleanups)-1]
	r.cleanups = r.cleanups[:len(r.cleanups)-1]
	return last
}

// check ends t if the named step failed.
func check(t T, err error, step string) {
	t.Helper()
	if err != nil {
		t.Fatalf("%s: %v", step, err)
	}
}
