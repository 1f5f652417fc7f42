package config

import (
	"testing"
	"time"
)

var testNow = time.Date(2026, 3, 10, 12, 0, 0, 0, time.UTC)

var goodTimes = map[string]time.Duration{
	"2026-03-10T11:00:00Z": time.Hour, "2026-03-10t11:00:00z": time.Hour, " '2026-03-10 13:00:00+02:00' ": time.Hour,
	"2026-03-10T11:59:59.75Z": 250 * time.Millisecond, "now": 0, "10 minutes ago": 10 * time.Minute,
	"1h30m ago": 90 * time.Minute, "An Hour Ago": time.Hour, "1 day, 2 hours and 3s ago": 26*time.Hour + 3*time.Second,
	"1.5 weeks ago": 252 * time.Hour, "5m ago": 5 * time.Minute, "3d ago": 72 * time.Hour, "“2\u00a0hours ago”": 2 * time.Hour,
	"2026-03-10 11:00Z": time.Hour, "2026-03-10 11:00 utc": time.Hour, "2026-03-10 UTC": 12 * time.Hour,
	"2026-03-10 13:00:00+02": time.Hour, "2026-03-10 16:30 +0530": time.Hour, "2026-03-10 6:00 UTC-5": time.Hour,
	"2026-03-10 12:00:00 +0100 CET": time.Hour, "2026-03-10 12:00 Europe/Berlin": time.Hour, "20260310T110000Z": time.Hour,
	"Tue Mar 10 11:00:00 UTC 2026": time.Hour, "Tue, 10 Mar 2026 11:00:00 GMT": time.Hour,
	"March 10, 2026, 12:00:00 (UTC+01:00)": time.Hour, "2026/3/9 11:00 pm Z": 13 * time.Hour,
}

func TestParseTime(t *testing.T) {
	for text, age := range goodTimes {
		if got, err := ParseTime(text, testNow); err != nil || !got.Equal(testNow.Add(-age)) {
			t.Errorf("%q gives %s, %v; want %s before %s", text, got, err, age, testNow)
		}
	}
	for _, text := range []string{"", "ago", "10 ago", "10 minutes", "-5m ago", "3 months ago", "01/02/2026", "09:30",
		"2026-02-30", "2026-03-10 25:00", "2026-03-10 9", "2026-03-10-09:30", "2026-03-10T13:00:00 02:00", "2026-03-10 09:30 +25",
		"2026-03-10 09:30 +01:75", "0001-01-01 UTC", "0001-01-01T00:00:00Z", "99999999999999 weeks ago"} {
		if got, err := ParseTime(text, testNow); err == nil {
			t.Errorf("%q gives %s, want an error", text, got)
		}
	}
}

func FuzzParseTime(f *testing.F) {
	for text := range goodTimes {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		// The zero time would mean the newest state.
		if got, err := ParseTime(text, testNow); err == nil && got.Before(testNow.Add(-maxAge)) {
			t.Errorf("%q gives %s", text, got)
		}
	})
}
