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
	"1.5 weeks ago": 252 * time.Hour,
}

func TestParseTime(t *testing.T) {
	for text, age := range goodTimes {
		if got, err := ParseTime(text, testNow); err != nil || !got.Equal(testNow.Add(-age)) {
			t.Errorf("%q gives %s, %v; want %s before %s", text, got, err, age, testNow)
		}
	}
	for _, text := range []string{"", "ago", "10 ago", "10 minutes", "-5m ago", "3 months ago", "2026-03-10T11:00:00",
		"2026-03-10", "0001-01-01T00:00:00Z", "99999999999999 weeks ago"} {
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
