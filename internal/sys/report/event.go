package report

import (
	"fmt"
	"strconv"
	"strings"
)

// Level says whether an event needs an operator's attention.
type Level string

// The levels.
const (
	Info Level = "info"
	Warn Level = "warn"
)

// Event logs one line of logfmt, from names and values in turn. It is no failure, and
// leaves Last as it is.
func Event(level Level, name string, fields ...any) {
	var line strings.Builder
	fmt.Fprintf(&line, "event=%s level=%s", name, level)
	for i := 0; i+1 < len(fields); i += 2 {
		value := fmt.Sprint(fields[i+1])
		if quoted := strconv.Quote(value); value == "" || len(quoted) != len(value)+2 || strings.ContainsAny(value, " =") {
			value = quoted
		}
		fmt.Fprintf(&line, " %s=%s", fields[i], value)
	}
	write(line.String())
}
