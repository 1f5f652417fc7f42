package report

import (
	"errors"
	"io"
	"regexp"
	"testing"
)

func indexPastTheEnd(list []int) int { return list[len(list)] }

func recurse(depth int) int {
	if depth == 0 {
		panic("the bottom")
	}
	return recurse(depth-1) + 1
}

func TestGuardNamesWhereAPanicBegan(t *testing.T) {
	err := Guard(func() error {
		indexPastTheEnd(nil)
		return nil
	})
	want := regexp.MustCompile(`^internal error, please report it: .*index out of range.*; ` +
		`stack: report\.indexPastTheEnd \(guard_test\.go:\d+\), report\.TestGuard\S+ \(guard_test\.go:\d+\), .*$`)
	if err == nil || !want.MatchString(err.Error()) {
		t.Errorf("got %q, want %s", err, want)
	}
}

// Once compares the texts of errors, so a panic that repeats must give the same text.
func TestGuardsTextIsShortAndRepeats(t *testing.T) {
	var texts [2]string
	for i := range texts {
		texts[i] = Guard(func() error {
			recurse(1000 + i)
			return nil
		}).Error()
	}
	if texts[0] != texts[1] || len(texts[0]) > maxTextBytes {
		t.Errorf("got %q", texts)
	}
}

func TestGuardPassesAnErrorOn(t *testing.T) {
	if err := Guard(func() error { return io.EOF }); !errors.Is(err, io.EOF) {
		t.Errorf("got %v", err)
	}
}
