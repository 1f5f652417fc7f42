package config

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// wallTime is what a calendar and a clock show, in a zone that is not known yet.
type wallTime struct {
	shown    time.Time // as if the zone were UTC
	dateOnly bool
}

// utcOffset matches Z, UTC, +02, -0530, UTC+2 and the like. An abbreviation may follow an offset.
var utcOffset = regexp.MustCompile(`(?i)^(?:Z|UTC|GMT|(?:UTC|GMT)? ?([-+])([01]?\d|2[0-3])(?::?([0-5]\d))?(?: [A-Z]{3,5})?)$`)

// in returns the instant at which clocks show w in zone, which is an offset, a name such as
// Europe/Berlin, an abbreviation of the local zone, or empty for the local zone.
func (w wallTime) in(zone string) (time.Time, error) {
	if parts := utcOffset.FindStringSubmatch(zone); parts != nil {
		hours, _ := strconv.Atoi(parts[1] + parts[2]) // a part that is absent gives 0
		minutes, _ := strconv.Atoi(parts[1] + parts[3])
		seconds := hours*3600 + minutes*60
		return w.at(seconds).In(time.FixedZone("", seconds)), nil
	}
	if strings.Contains(zone, "/") {
		location, err := time.LoadLocation(zone)
		if err != nil {
			return time.Time{}, fmt.Errorf("the zone %s cannot be loaded: check its spelling and letter case, install tzdata, or give an offset such as +01:00", zone)
		}
		return w.resolve(location)
	}
	local, err := localZone()
	if err != nil {
		return time.Time{}, err
	}
	if zone == "" {
		return w.resolve(local)
	}
	// Only the local zone can say what an abbreviation means: CST is in China, Cuba and Chicago.
	for _, t := range w.candidates(local) {
		if name, _ := t.Zone(); strings.EqualFold(name, zone) && w.shownAt(t) {
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf("%q is not the local zone at that time: give an offset such as +01:00, or a name such as Europe/Berlin", zone)
}

// at returns the instant at which clocks show w, if they are offsetSeconds ahead of UTC.
func (w wallTime) at(offsetSeconds int) time.Time {
	return w.shown.Add(-time.Duration(offsetSeconds) * time.Second)
}

func (w wallTime) shownAt(t time.Time) bool {
	_, offset := t.Zone()
	return w.at(offset).Equal(t)
}

// candidates reads w with the offset that location has a day earlier, and then with that of a
// day later if it differs.
func (w wallTime) candidates(location *time.Location) []time.Time {
	_, before := w.shown.AddDate(0, 0, -1).In(location).Zone()
	_, after := w.shown.AddDate(0, 0, 1).In(location).Zone()
	return slices.CompactFunc([]time.Time{w.at(before).In(location), w.at(after).In(location)}, time.Time.Equal)
}

// resolve refuses a time that the clocks of location skip or repeat, where time.Date would guess.
func (w wallTime) resolve(location *time.Location) (time.Time, error) {
	candidates := w.candidates(location)
	found := slices.DeleteFunc(slices.Clone(candidates), func(t time.Time) bool { return !w.shownAt(t) })
	switch {
	case len(found) == 1:
		return found[0], nil
	case w.dateOnly: // a day has a first instant even if midnight is skipped or repeated
		return candidates[0], nil
	case len(found) == 0:
		return time.Time{}, fmt.Errorf("the clocks of %s skipped that time: give one before or after the change, such as %s or %s",
			location, candidates[len(candidates)-1].Format(time.RFC3339), candidates[0].Format(time.RFC3339))
	}
	return time.Time{}, fmt.Errorf("the clocks of %s showed that time twice: write %s for the first, or %s for the second",
		location, found[0].Format(time.RFC3339Nano), found[1].Format(time.RFC3339Nano))
}

// localZone is time.Local, except that a TZ which cannot be loaded is an error and not UTC.
func localZone() (*time.Location, error) {
	tz, set := os.LookupEnv("TZ")
	if !set {
		return time.Local, nil
	}
	name := cmp.Or(strings.TrimPrefix(tz, ":"), "UTC")
	location, err := time.LoadLocation(strings.Replace(name, "UTC0", "UTC", 1))
	if strings.HasPrefix(name, "/") {
		var data []byte
		data, err = readZoneFile(name)
		if err == nil {
			location, err = time.LoadLocationFromTZData(name, data)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("the local zone is unknown, because TZ=%s cannot be loaded: add an offset such as Z or +01:00 to the time, "+
			"or set TZ to a name such as Europe/Berlin and install tzdata", tz)
	}
	return location, nil
}

// maxZoneFileBytes is far above the size of any zone file.
const maxZoneFileBytes = 1 << 20

func readZoneFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, maxZoneFileBytes))
}
