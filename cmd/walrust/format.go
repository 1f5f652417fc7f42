package main

import (
	"fmt"
	"time"
)

// count writes a number with its noun, as "1 file" or "2 files".
func count[N int | int64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// objectsOf describes some objects by their number and their total size.
func objectsOf(objects int, totalBytes int64) string {
	return count(objects, "object") + " of " + count(totalBytes, "byte") + " in all"
}

// formatTime writes a batch's time so that --timestamp reads it back to that batch.
func formatTime(t time.Time) string { return t.Format("2006-01-02T15:04:05.000Z07:00") }

// ago writes the age of t.
func ago(t time.Time) string {
	if t.IsZero() {
		return "never"
	}
	return max(time.Since(t), 0).Round(100*time.Millisecond).String() + " ago"
}
