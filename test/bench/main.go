// Command bench measures walrust beside plain SQLite and a bare PUT, in one run,
// against versitygw on loopback. Run it with `make bench` on an idle machine.
// Arguments pick sections by name.
package main

import (
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/s3test"
)

var sections = []struct {
	name string
	run  func(harness.T)
}{
	{"inserts", inserts.bench},
	{"updates", updates.bench},
	{"bulk-inserts", bulkInserts.bench},
	{"outside", benchOutside},
	{"reads", benchReads},
	{"idle", benchIdleMemory},
	{"group", benchGroupCommit},
	{"failover", benchFailover},
	{"run-failover", benchRunFailover},
	{"link", benchLink},
	{"link-failover", benchLinkFailover},
	{"remote", benchRemote},
	{"memory", benchMemory},
	{"snapshot", benchSnapshot},
	{"restore", benchRestore},
}

var missed bool

func main() {
	var err error
	if harness.VersitygwPath, err = s3test.Tool("bench/versitygw"); err != nil {
		fmt.Fprintln(os.Stderr, "bench: start it with `make bench`, which builds its tools")
		os.Exit(1)
	}
	for _, section := range sections {
		if len(os.Args) > 1 && !slices.Contains(os.Args[1:], section.name) {
			continue
		}
		if err := harness.Run(io.Discard, section.run); err != nil {
			fmt.Fprintf(os.Stderr, "bench %s: %v\n", section.name, err)
			os.Exit(1)
		}
	}
	if missed {
		os.Exit(1)
	}
}

// reportTarget prints a figure beside its target.
func reportTarget(figure, target string, met bool) {
	word := "met"
	if !met {
		word, missed = "MISSED", true
	}
	fmt.Printf("  %-58s target %s: %s\n", figure, target, word)
}

func median[T ~float64 | ~int64](values []T) T {
	return slices.Sorted(slices.Values(values))[len(values)/2]
}

func must(t harness.T, err error) {
	if err != nil {
		t.Fatalf("%v", err)
	}
}
