// Package require holds the assertions that the test suites share. Each ends the test if it fails.
package require

import (
	"fmt"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

// OK requires no error.
func OK(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Equal requires got to equal want. The failure message calls the value what.
func Equal[V comparable](t *testing.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// Contains requires text to contain part. The failure message calls the text what.
func Contains(t *testing.T, what, text, part string) {
	t.Helper()
	if !strings.Contains(text, part) {
		t.Fatalf("%q is missing from %s:\n%s", part, what, text)
	}
}

// Mentions requires text to contain every part.
func Mentions(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		Contains(t, "this", text, part)
	}
}

// Failure requires a program to have failed, with every part in its output.
func Failure(t *testing.T, result harness.Result, parts ...string) {
	t.Helper()
	if result.Code <= 0 {
		t.Fatalf("want a failure, got %v", result)
	}
	Mentions(t, result.Stdout+result.Stderr, parts...)
}

// Eventually requires ok to return true within harness.Patience.
func Eventually(t *testing.T, what string, ok func() bool) {
	t.Helper()
	harness.Eventually(t, func() error {
		if !ok() {
			return fmt.Errorf("waiting until %s", what)
		}
		return nil
	})
}
