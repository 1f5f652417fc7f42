// Package filewatch waits for another process to write a file, with inotify. It never opens
// the file, since closing that descriptor would drop the process's locks on it.
package filewatch

import (
	"context"
	"errors"
	"os"
	"syscall"
	"time"

	"github.com/walrust-go/walrust/internal/sys/clock"
)

// blindWait is the longest wait where inotify is missing or has reached a limit.
const blindWait = 100 * time.Millisecond

// Watch waits for writes to a few files, which need not exist. It serves one goroutine.
type Watch struct {
	paths  []string
	fd     int
	events *os.File // nil without inotify
}

// New returns a Watch that the caller closes.
func New(paths ...string) *Watch {
	fd, err := syscall.InotifyInit1(syscall.IN_NONBLOCK | syscall.IN_CLOEXEC)
	if err != nil {
		return &Watch{}
	}
	return &Watch{paths: paths, fd: fd, events: os.NewFile(uintptr(fd), "inotify")}
}

// Wait returns true at the first write, or false after limit or when ctx ends. It may return
// early for no reason. A write that ends one wait costs the writer nothing until the next wait.
func (w *Watch) Wait(ctx context.Context, limit time.Duration) (written bool) {
	if !w.arm(limit) {
		_ = clock.System{}.Sleep(ctx, min(limit, blindWait)) // the caller looks at ctx
		return false
	}
	stop := context.AfterFunc(ctx, func() { _ = w.events.SetReadDeadline(time.Now()) })
	defer stop()
	var events [512]byte
	_, err := w.events.Read(events[:])
	return err == nil
}

func (w *Watch) arm(limit time.Duration) bool {
	if w.events == nil {
		return false
	}
	for _, path := range w.paths {
		_, err := syscall.InotifyAddWatch(w.fd, path, syscall.IN_MODIFY|syscall.IN_ONESHOT)
		if err != nil && !errors.Is(err, os.ErrNotExist) {
			return false
		}
	}
	return w.events.SetReadDeadline(time.Now().Add(limit)) == nil
}

// Close ends the watch.
func (w *Watch) Close() {
	if w.events != nil {
		_ = w.events.Close() // nothing was written
	}
}
