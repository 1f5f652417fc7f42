package report

import (
	"errors"
	"log/slog"
	"slices"
	"testing"
	"time"
)

// logged returns the lines that f sends to the sink.
func logged(f func()) (lines []string) {
	SetSink(func(line string) { lines = append(lines, line) })
	defer sink.Store(nil)
	f()
	return lines
}

// Operators parse these lines, so their form is part of a release.
func TestEventLine(t *testing.T) {
	for _, c := range []struct {
		fields []any
		want   string
	}{
		{nil, ``},
		{[]any{"node", "a", "epoch", uint64(7), "ok", true}, ` node=a epoch=7 ok=true`},
		{[]any{"took", 1500 * time.Millisecond, "err", errors.New("no route")}, ` took=1.5s err="no route"`},
		{[]any{"v", ""}, ` v=""`},
		{[]any{"v", "two words"}, ` v="two words"`},
		{[]any{"v", `say"hi"`}, ` v="say\"hi\""`},
		{[]any{"v", "one\ntwo\n"}, ` v="one\ntwo\n"`},
		{[]any{"v", "a=b"}, ` v="a=b"`},
		{[]any{"v", `a\b`}, ` v="a\\b"`},
		{[]any{"v", "\x7f", "w", "\xff"}, ` v="\x7f" w="\xff"`},
		{[]any{"path", "/données/app.db"}, ` path=/données/app.db`},
		{[]any{"time", 1, "msg", "", "source", "log"}, ` time=1 msg="" source=log`}, // slog's own keys
		{[]any{"v", 1, "unpaired"}, ` v=1`},
	} {
		want := "walrust: event=tested level=warn" + c.want
		if got := logged(func() { Event(Warn, "tested", c.fields...) }); !slices.Equal(got, []string{want}) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestEventChangesNeitherLastNorTheDefaultLogger(t *testing.T) {
	hostLogger := slog.Default()
	got := logged(func() {
		Errorf("a %s", "failure")
		Event(Info, "tested")
	})
	if want := []string{"walrust: a failure", "walrust: event=tested level=info"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if Last() != "a failure" || slog.Default() != hostLogger {
		t.Errorf("Last is %q, and the default logger is the host's: %t", Last(), slog.Default() == hostLogger)
	}
}

func TestOnceLogsAFailureWhenItStartsOrReturns(t *testing.T) {
	var once Once
	down := errors.New("down")
	got := logged(func() {
		for _, err := range []error{down, down, errors.New("down on another port"), nil, down} {
			once.Set("the store", err)
		}
	})
	if want := []string{"walrust: the store: down", "walrust: the store: down"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
