package main

import (
	"fmt"
	"os"
	"time"

	"golang.org/x/term"
)

// showProgress draws a line on a terminal, until erase is called. A total of 0 is unknown.
func showProgress() (progress func(done, total int64), erase func()) {
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		return nil, func() {}
	}
	var drawnAt time.Time
	return func(done, total int64) {
		if time.Since(drawnAt) < 100*time.Millisecond {
			return
		}
		drawnAt = time.Now()
		fmt.Fprintf(os.Stderr, "\r\x1b[K%.1f MB", float64(done)/1e6)
		if total > 0 {
			fmt.Fprintf(os.Stderr, " of %.1f", float64(total)/1e6)
		}
	}, func() { fmt.Fprint(os.Stderr, "\r\x1b[K") }
}
