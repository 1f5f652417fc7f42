package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

// hostNames are the URI parameters of SQLite itself and of its drivers, besides
// those that start with an underscore.
var hostNames = []string{"vfs", "mode", "cache", "psow", "modeof", "readonly_shm", "8_3_names", "uri"}

// unsafeNames would take a connection past the locks that replication relies on.
var unsafeNames = []string{"nolock", "immutable"}

// values holds the options as text. Its methods parse one option each, and keep the first
// error in err.
type values struct {
	byName map[string]string
	err    error
}

const maxRegisteredBytes = 8 << 10

// mergeSources takes each option from the first source that has it: params, the registered
// query, then the environment.
func mergeSources(registered string, params []Param, getenv func(string) string) (*values, error) {
	if len(registered) > maxRegisteredBytes {
		return nil, fmt.Errorf("the options are longer than %d bytes", maxRegisteredBytes)
	}
	fallback, err := readParams(splitQuery(registered))
	if err != nil {
		return nil, err
	}
	v, err := readParams(params)
	if err != nil {
		return nil, err
	}
	for _, name := range optionNames {
		v.byName[name] = cmp.Or(v.byName[name], fallback.byName[name])
		if v.byName[name] == "" && name != "endpoint" && name != "region" { // Locate reads those
			v.byName[name] = tidy(getenv(variableOf(name)))
		}
	}
	return v, nil
}

// splitQuery reads name=value&... as SQLite reads a URI: "+" and a stray "%" stand
// for themselves.
func splitQuery(query string) (params []Param) {
	for pair := range strings.SplitSeq(strings.TrimPrefix(tidy(query), "?"), "&") {
		name, value, _ := strings.Cut(pair, "=")
		if decoded, err := url.PathUnescape(value); err == nil {
			value = decoded
		}
		if strings.TrimSpace(pair) != "" {
			params = append(params, Param{name, value})
		}
	}
	return params
}

func readParams(params []Param) (*values, error) {
	v := &values{byName: map[string]string{}}
	for _, p := range params {
		name, value := canonicalName(p), tidy(p.Value)
		switch {
		case slices.Contains(optionNames, name):
			if earlier, ok := v.byName[name]; ok && earlier != value {
				return nil, fmt.Errorf("the %s option is given twice with different values: keep one", name)
			}
			v.byName[name] = value
		case slices.Contains(unsafeNames, name):
			if !slices.Contains([]string{"0", "false", "no", "off"}, strings.ToLower(value)) {
				return nil, fmt.Errorf("%s turns off the locks that walrust needs: remove it from the URI", name)
			}
		case !strings.HasPrefix(name, "_") && !slices.Contains(hostNames, name):
			if strings.ContainsAny(name, ":/@") { // it may be a URL with a password, so do not quote it
				return nil, errors.New("an option has no name: write replica=URL, and join options with &")
			}
			return nil, fmt.Errorf("%w %q: the options are %s", errUnknownOption, p.Name, strings.Join(optionNames, ", "))
		}
	}
	return v, nil
}

func canonicalName(p Param) string {
	return strings.ReplaceAll(strings.ToLower(tidy(p.Name)), "-", "_")
}

// tidy drops the spaces and quotes that shells and .env files leave around a value.
func tidy(s string) string {
	s = strings.TrimSpace(s)
	if len(s) >= 2 && (s[0] == '"' || s[0] == '\'') && s[len(s)-1] == s[0] {
		s = strings.TrimSpace(s[1 : len(s)-1])
	}
	return s
}

func (v *values) reject(name, want string) {
	if v.err == nil {
		v.err = fmt.Errorf("%s=%q is not valid: use %s", name, v.byName[name], want)
	}
}

func (v *values) text(name, fallback string) string {
	if s := v.byName[name]; s != "" {
		return s
	}
	return fallback
}

// choice returns one of allowed, the first of which is the default.
func choice[T ~string](v *values, name string, allowed ...T) T {
	got := T(strings.ToLower(v.text(name, string(allowed[0]))))
	if !slices.Contains(allowed, got) {
		v.reject(name, fmt.Sprintf("one of %v", allowed))
	}
	return got
}

func (v *values) duration(name string, fallback time.Duration) time.Duration {
	if v.byName[name] == "" {
		return fallback
	}
	d, ok := ParseDuration(v.byName[name])
	if !ok {
		v.reject(name, DurationForm)
	}
	return d
}

// DurationForm says what ParseDuration accepts.
const DurationForm = "a duration from 1ms to 20 years with its unit, such as 500ms, 5s, 24h or 30d"

// ParseDuration reads a duration as Go does, or a number of days.
func ParseDuration(text string) (time.Duration, bool) {
	const maxDuration = 20 * 366 * 24 * time.Hour
	text = strings.ReplaceAll(strings.ToLower(tidy(text)), " ", "")
	days, inDays := strings.CutSuffix(text, "d")
	if inDays && strings.Trim(days, "0123456789.") == "" {
		text = days + "h"
	}
	d, err := time.ParseDuration(text)
	if inDays && d <= maxDuration {
		d *= 24
	}
	return d, err == nil && d >= time.Millisecond && d <= maxDuration
}

// count returns a number from 1 to limit, or 0 if the option is not given.
func (v *values) count(name string, limit int) int {
	n, err := strconv.Atoi(v.text(name, "0"))
	if v.byName[name] != "" && (err != nil || n < 1 || n > limit) {
		v.reject(name, fmt.Sprintf("a number from 1 to %d", limit))
	}
	return n
}

func (v *values) flag(name string, fallback bool) bool {
	switch strings.ToLower(v.byName[name]) {
	case "":
		return fallback
	case "1", "true", "yes", "on":
		return true
	case "0", "false", "no", "off":
	default:
		v.reject(name, "on or off")
	}
	return false
}

var sizeUnits = map[string]int64{
	"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30,
}

func (v *values) size(name string, fallback int64) int64 {
	text := strings.ToLower(v.byName[name])
	if text == "" {
		return fallback
	}
	unit := strings.TrimLeft(text, "0123456789.")
	count, err := strconv.ParseFloat(strings.TrimSuffix(text, unit), 64)
	bytes := count * float64(sizeUnits[strings.TrimSpace(unit)])
	if err != nil || bytes < 64<<10 || bytes > 1<<50 {
		v.reject(name, "a size of at least 64KiB, such as 500MB or 2GiB")
	}
	return int64(bytes)
}

// ParseSize reads text as the options read a size. name is for the error.
func ParseSize(name, text string) (int64, error) {
	v := &values{byName: map[string]string{name: text}}
	if text == "" {
		v.reject(name, "a size, such as 16MiB")
	}
	bytes := v.size(name, 0)
	return bytes, v.err
}
