// Package link runs real walrust processes with the peer link on. Run `make` first.
//
// Most tests block the leader's batch PUTs, so that whatever then reaches a follower,
// or ends a wait, must have gone by the link. Leases last a minute, so no lease
// expires within a test unless the test shortens it.
package link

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
	// These tests mostly wait, so more of them fit than there are processors.
	err := flag.Set("test.parallel", strconv.Itoa(2*runtime.GOMAXPROCS(0)))
	if err == nil {
		_, err = harness.BuildHost()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	m.Run()
}
