// Package release holds today's build to what earlier releases promised. Run `make` first.
//
// For each of Releases, testdata/{Name} has what a build of its commit stored, and
// surface.txt, the names that it offered. The program in record/ writes both, once.
// They are never edited: a test that fails on them has found a broken promise.
//
// Only record/ and the rolling upgrade, which `make soak` runs, need the git history.
package release

import "github.com/walrust-go/walrust/test/harness"

func check(t harness.T, err error, step string) {
	t.Helper()
	if err != nil {
		t.Fatalf("%s: %v", step, err)
	}
}
