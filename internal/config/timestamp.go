package config

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var (
	agoPart  = regexp.MustCompile(`^(\d+(?:\.\d+)?|an?\b)\s*([a-z]+)[\s,]*(?:and\s+)?`)
	ageUnits = map[string]time.Duration{}
)

func init() {
	for unit, names := range map[time.Duration]string{
		time.Millisecond: "ms", time.Second: "s sec secs second seconds", time.Minute: "m min mins minute minutes",
		time.Hour: "h hr hrs hour hours", 24 * time.Hour: "d day days", 7 * 24 * time.Hour: "w week weeks",
	} {
		for name := range strings.FieldsSeq(names) {
			ageUnits[name] = unit
		}
	}
}

// maxAge keeps the sum of an age's parts far from overflow.
const maxAge = 100 * 365 * 24 * time.Hour

// ParseTime reads a date with an optional time of day and zone, or an age such as "10 minutes
// ago". A date alone is the start of that day, and a time with no zone is local. The result
// is in the zone that it was read in.
func ParseTime(text string, now time.Time) (time.Time, error) {
	// Fields also splits at the no-break spaces that come with text copied from a web page.
	tidy := strings.Join(strings.Fields(strings.Trim(strings.TrimSpace(text), " \t\r\n\"'“”‘’")), " ")
	lower := strings.ToLower(tidy)
	if lower == "now" {
		return now, nil
	}
	if age, ok := strings.CutSuffix(lower, "ago"); ok {
		if d, ok := parseAge(strings.TrimSpace(age)); ok {
			return now.Add(-d), nil
		}
	}
	t, err := time.Parse(time.RFC3339Nano, strings.ToUpper(strings.Replace(tidy, " ", "T", 1)))
	if err != nil {
		t, err = parseDate(tidy)
	}
	// The zero time would mean the newest state.
	if errors.Is(err, errNotADate) || err == nil && t.Year() < 1970 {
		return time.Time{}, fmt.Errorf(`%q is not a time: write it with the year first, as "2026-01-31 09:30" `+
			`or 2026-01-31T09:30:00Z, or as "10 minutes ago"`, text)
	}
	if err != nil {
		return time.Time{}, fmt.Errorf("%q: %w", text, err)
	}
	return t, nil
}

var errNotADate = errors.New("not a date")

var (
	// dateLayouts lacks 01/02/2026, which is a different day in different countries.
	dateLayouts = []string{"2006-1-2", "2006/1/2", "2006.1.2", "2.1.2006", "20060102",
		"2 Jan 2006", "2 January 2006", "2-Jan-2006", "Jan 2 2006", "January 2 2006"}
	// Each layout with seconds also reads a fraction.
	clockLayouts = []string{"15:04:05", "15:04", "150405", "3:04:05PM", "3:04PM", "3PM"}

	punctuation = strings.NewReplacer(", ", " ", "(", "", ")", "")
	weekday     = regexp.MustCompile(`(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]* `)
	// unixDate matches what date(1) prints, which has the year last.
	unixDate = regexp.MustCompile(`^(\pL+ \d+) (\d+:.*) (\d{4})$`)
	// dateParts splits a text into the date, the time of day and the zone.
	dateParts = regexp.MustCompile(`(?i)^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?\.\d\d?\.\d{4}|\d{8}|\d\d?[ -]\pL+[ -]\d{4}|\pL+ \d\d? \d{4})` +
		`(?:[ T_](\d[\d:.,]*(?: ?[AP]M\b)?))? ?([-+\pL].*)?$`)
)

// parseDate reads a date, which may be followed by a time of day and a zone.
func parseDate(text string) (time.Time, error) {
	text = weekday.ReplaceAllString(punctuation.Replace(text), "")
	parts := dateParts.FindStringSubmatch(unixDate.ReplaceAllString(text, "$1 $3 $2"))
	if parts == nil {
		return time.Time{}, errNotADate
	}
	date, clock, zone := parts[1], strings.ToUpper(strings.ReplaceAll(parts[2], " ", "")), parts[3]
	day, dayOK := parseAny(dateLayouts, date)
	at, atOK := parseAny(clockLayouts, cmp.Or(clock, "00:00"))
	// In 2026-01-31-09:30, the end is more likely a time of day than an offset.
	if !dayOK || !atOK || clock == "" && strings.HasPrefix(zone, "-") {
		return time.Time{}, errNotADate
	}
	wall := time.Date(day.Year(), day.Month(), day.Day(), at.Hour(), at.Minute(), at.Second(), at.Nanosecond(), time.UTC)
	return wallTime{wall, clock == ""}.in(zone)
}

func parseAny(layouts []string, text string) (time.Time, bool) {
	for _, layout := range layouts {
		if t, err := time.Parse(layout, text); err == nil {
			return t, true
		}
	}
	return time.Time{}, false
}

func parseAge(text string) (age time.Duration, ok bool) {
	for ok = text != ""; ok && text != ""; {
		part := agoPart.FindStringSubmatch(text)
		if part == nil {
			return 0, false
		}
		count, err := strconv.ParseFloat(part[1], 64)
		if part[1][0] == 'a' {
			count, err = 1, nil
		}
		span := count * float64(ageUnits[part[2]])
		ok = err == nil && ageUnits[part[2]] != 0 && span <= float64(maxAge-age)
		age, text = age+time.Duration(span), text[len(part[0]):]
	}
	return age, ok
}
