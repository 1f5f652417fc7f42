package config

import (
	"strings"
	"testing"
	"time"
	_ "time/tzdata" // for machines with no zone files
)

func TestATimeWithNoZoneIsLocal(t *testing.T) {
	for _, c := range []struct{ tz, text, want string }{
		{"Europe/Berlin", "2026-12-24 09:30", "2026-12-24T09:30:00+01:00"},
		{":Europe/Berlin", "2026-07-01T09:30:15.25", "2026-07-01T09:30:15.25+02:00"},
		{"Europe/Berlin", "2026-12-24", "2026-12-24T00:00:00+01:00"},
		{"Europe/Berlin", "05.03.2026 09:30", "2026-03-05T09:30:00+01:00"},
		{"Europe/Berlin", "24 Dec 2026 9:30 pm", "2026-12-24T21:30:00+01:00"},
		{"Europe/Berlin", "2026-03-29 01:59", "2026-03-29T01:59:00+01:00"},
		{"Europe/Berlin", "2026-03-29 03:00", "2026-03-29T03:00:00+02:00"},
		{"Europe/Berlin", "2026-10-25 02:30 CEST", "2026-10-25T02:30:00+02:00"},
		{"Europe/Berlin", "2026-10-25 02:30 cet", "2026-10-25T02:30:00+01:00"},
		{"Pacific/Auckland", "2026-04-05 03:00", "2026-04-05T03:00:00+12:00"},
		{"America/Havana", "2026-03-08", "2026-03-08T01:00:00-04:00"}, // has no midnight
		{"America/Havana", "2026-11-01", "2026-11-01T00:00:00-04:00"}, // has two
		{"", "2026-12-24 09:30", "2026-12-24T09:30:00Z"},
		{"UTC0", "2026-12-24 09:30", "2026-12-24T09:30:00Z"},
		{"Mars/Olympus", "2026-12-24 09:30 -00:30", "2026-12-24T09:30:00-00:30"},
		{"Mars/Olympus", "5m ago", "2026-03-10T11:55:00Z"},
	} {
		t.Setenv("TZ", c.tz)
		if got, err := ParseTime(c.text, testNow); err != nil || got.Format(time.RFC3339Nano) != c.want {
			t.Errorf("%q in %q gives %s, %v; want %s", c.text, c.tz, got, err, c.want)
		}
	}
}

func TestATimeThatNeedsAGuessIsRefused(t *testing.T) {
	for _, c := range []struct{ tz, text, want string }{
		{"Europe/Berlin", "2026-03-29 02:30", "skipped that time: give one before or after the change, such as 2026-03-29T01:30:00+01:00 or 2026-03-29T03:30:00+02:00"},
		{"Europe/Berlin", "2026-10-25 02:30", "2026-10-25T02:30:00+02:00 for the first, or 2026-10-25T02:30:00+01:00 for the second"},
		{"UTC", "2026-11-01 01:30 America/New_York", "twice"},
		{"Australia/Lord_Howe", "2026-04-05 01:45", "twice"},
		{"Europe/Berlin", "2026-07-01 09:30 CET", "not the local zone"},
		{"Europe/Berlin", "2026-12-24 09:30 CST", "not the local zone"},
		{"UTC", "2026-12-24 09:30 Mars/Olympus", "Mars/Olympus cannot be loaded"},
		{"Mars/Olympus", "2026-12-24 09:30", "TZ=Mars/Olympus cannot be loaded"},
		{"CET-1CEST", "2026-12-24", "TZ=CET-1CEST cannot be loaded"},
		{"/dev/zero", "2026-12-24", "TZ=/dev/zero cannot be loaded"},
	} {
		t.Setenv("TZ", c.tz)
		if got, err := ParseTime(c.text, testNow); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q in %q gives %s, %v; want an error with %q", c.text, c.tz, got, err, c.want)
		}
	}
}
