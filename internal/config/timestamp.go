package config

import (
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

// ParseTime reads a time in RFC 3339, or an age such as "10 minutes ago".
func ParseTime(text string, now time.Time) (time.Time, error) {
	tidy := strings.ToLower(strings.Trim(text, " \t\r\n\"'"))
	if tidy == "now" {
		return now, nil
	}
	if age, ok := strings.CutSuffix(tidy, "ago"); ok {
		if d, ok := parseAge(strings.TrimSpace(age)); ok {
			return now.Add(-d), nil
		}
	}
	// A space may stand for the T. A time with no zone is refused: a guess could be hours late.
	t, err := time.Parse(time.RFC3339Nano, strings.ToUpper(strings.Replace(tidy, " ", "T", 1)))
	if err != nil || t.Year() < 1970 {
		return time.Time{}, fmt.Errorf(`%q is not a time: write it with its zone, as 2026-01-31T09:30:00Z, or as "10 minutes ago"`, text)
	}
	return t, nil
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
