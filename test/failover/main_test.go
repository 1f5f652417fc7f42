// Package failover breaks real walrust processes, their disks, their clocks and
// their path to the store, and checks what survives. Run `make` first.
//
// Tests that draw at random print their seed; WALRUST_SEED repeats the draws,
// though not the scheduling. WALRUST_SOAK=1 enables the long runs.
package failover

import (
	"flag"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

func TestMain(m *testing.M) {
	if err := prepareAndRun(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func prepareAndRun(m *testing.M) error {
	// Most of these tests wait for a lease or a timeout, so more of them fit than
	// there are processors. The command line is parsed later, and wins.
	if err := flag.Set("test.parallel", strconv.Itoa(2*runtime.GOMAXPROCS(0))); err != nil {
		return err
	}
	if _, err := harness.BuildHost(); err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "walrust-intercept-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if err := buildInterceptor(dir); err != nil {
		return err
	}
	m.Run()
	return nil
}

func soakOnly(t *testing.T) {
	t.Helper()
	if os.Getenv("WALRUST_SOAK") != "1" {
		t.Skip("set WALRUST_SOAK=1, or run `make soak`")
	}
}
