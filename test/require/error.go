package require

import "testing"

// Error requires an error whose text contains every part.
func Error(t *testing.T, err error, parts ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("got no error, want one with %q", parts)
	}
	Mentions(t, err.Error(), parts...)
}
