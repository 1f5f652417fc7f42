package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/internal/config"
)

// timestampForms ends the help of a --timestamp flag.
const timestampForms = `"2026-12-24 09:30" (local time), a date alone (its start), RFC 3339, or "5m ago"`

// readTimestamp parses the value of --timestamp, and prints what it understood on standard
// error, which leaves standard output to the report.
func readTimestamp(cmd *cobra.Command, text string) (time.Time, error) {
	now := time.Now()
	t, err := config.ParseTime(text, now)
	if err != nil {
		return time.Time{}, fmt.Errorf("--timestamp %w", err)
	}
	cmd.PrintErrf("--timestamp %q is %s\n", text, describeInstant(t, now))
	return t, nil
}

// describeInstant writes t in its own zone and in UTC, with its distance from now.
func describeInstant(t, now time.Time) string {
	const layout = "2006-01-02 15:04:05.999"
	text := t.UTC().Format(layout) + " UTC"
	if name, offset := t.Zone(); offset != 0 {
		zone := t.Format("-07:00")
		if name != "" && name[0] >= 'A' { // some zones have only a number for a name
			zone += " " + name
		}
		text = fmt.Sprintf("%s %s (%s)", t.Format(layout), zone, text)
	}
	if t.After(now) {
		return text + ", which is in the future"
	}
	return fmt.Sprintf("%s, %s ago", text, now.Sub(t).Round(time.Second))
}
