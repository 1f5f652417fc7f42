package main

import (
	"fmt"
	"os"
	"time"

	"golang.org/x/term"

	"github.com/walrust-go/walrust/restore"
)

// stamp writes a batch's time so that --timestamp reads it back to that batch.
func stamp(t time.Time) string { return t.Format("2006-01-02T15:04:05.000Z07:00") }

// showProgress draws a line on a terminal, until done clears it. A total of 0 is unknown.
func showProgress() (progress restore.Progress, done func()) {
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		return nil, func() {}
	}
	var drawn time.Time
	return func(read, total int64) {
		if time.Since(drawn) < 100*time.Millisecond {
			return
		}
		drawn = time.Now()
		fmt.Fprintf(os.Stderr, "\r\x1b[K%.1f MB", float64(read)/1e6)
		if total > 0 {
			fmt.Fprintf(os.Stderr, " of %.1f", float64(total)/1e6)
		}
	}, func() { fmt.Fprint(os.Stderr, "\r\x1b[K") }
}
