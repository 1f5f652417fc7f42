// Package integration tests the built library and command from outside, through
// the names that users rely on. Run `make` first.
//
// A test that measures time or saturates the disk leaves out t.Parallel, so
// that it runs alone.
package integration

import (
	"fmt"
	"os"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

func TestMain(m *testing.M) {
	if _, err := harness.BuildHost(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(m.Run())
}
