package report

import (
	"fmt"
	"log/slog"
	"strings"
)

// Level says whether an event needs an operator's attention.
type Level string

// The levels, as they appear in the log.
const (
	Info Level = "info"
	Warn Level = "warn"
)

// Event logs one line of logfmt. fields holds names and values in turn, and each value is
// printed as by fmt.Sprint:
//
//	walrust: event=lag_exceeded level=warn node=a lag_ms=31000
//
// An event is not a failure, so it does not change Last.
func Event(level Level, name string, fields ...any) {
	attrs := []any{field("event", name), field("level", level)}
	for i := 0; i+1 < len(fields); i += 2 {
		attrs = append(attrs, field(fmt.Sprint(fields[i]), fields[i+1]))
	}
	// slog's default logger belongs to the host program. A handler holds a mutex while it
	// writes, and the sink runs the host's code, so events do not share a handler either.
	handler := slog.NewTextHandler(lineWriter{}, &slog.HandlerOptions{ReplaceAttr: keepFields})
	slog.New(handler).Info("", attrs...)
}

// fieldValue tells an event's fields from the time, level and message that slog adds.
type fieldValue string

func field(name string, value any) slog.Attr { return slog.Any(name, fieldValue(fmt.Sprint(value))) }

// keepFields drops slog's own attributes, which the released line does not have.
func keepFields(_ []string, attr slog.Attr) slog.Attr {
	value, ok := attr.Value.Any().(fieldValue)
	switch {
	case !ok:
		return slog.Attr{}
	case strings.ContainsAny(string(value), "\\\x7f"):
		// The released line quotes a backslash and DEL. slog leaves them bare in a
		// string, but always quotes a []byte.
		return slog.Any(attr.Key, []byte(value))
	}
	return slog.String(attr.Key, string(value))
}

// lineWriter is the handler's output. slog calls Write once for each line.
type lineWriter struct{}

func (lineWriter) Write(line []byte) (int, error) {
	write(strings.TrimSuffix(string(line), "\n"))
	return len(line), nil
}
