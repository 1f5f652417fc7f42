// Package embedding tests walrust as a guest in other people's programs: ones
// that fork, handle signals, share a file between processes, and use every
// corner of SQLite. It needs Linux and Debian's python3. Run `make` first.
package embedding

import (
	"flag"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

// minParallel applies on small machines too, since these tests mostly wait.
const minParallel = 4

func TestMain(m *testing.M) {
	// The command line is parsed later, and so overrides this.
	err := flag.Set("test.parallel", strconv.Itoa(max(minParallel, runtime.GOMAXPROCS(0))))
	if err == nil {
		_, err = harness.BuildHost()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(m.Run())
}
