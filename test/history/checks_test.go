package history

import (
	"fmt"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func requireEqual[V comparable](t *testing.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func requireMentions(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is missing from:\n%s", part, text)
		}
	}
}

func requireFailure(t *testing.T, result harness.Result, parts ...string) {
	t.Helper()
	if result.Code <= 0 {
		t.Fatalf("want a failure, got %v", result)
	}
	requireMentions(t, result.Stdout+result.Stderr, parts...)
}

func waitUntil(t *testing.T, what string, ok func() bool) {
	t.Helper()
	harness.Eventually(t, func() error {
		if !ok() {
			return fmt.Errorf("waiting until %s", what)
		}
		return nil
	})
}

func inParallel(t *testing.T, name string, test func(t *testing.T)) {
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		test(t)
	})
}
