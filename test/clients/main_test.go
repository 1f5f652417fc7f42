// Package clients tests walrust serve, walrust proxy, the gateway and the Go
// client. Run `make all hosts` first.
//
// Tests that draw at random print their seed; WALRUST_SEED repeats the draws,
// though not the scheduling. WALRUST_SOAK=1 enables the long run.
package clients

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
	"github.com/walrust-go/walrust/vfs"
)

func TestMain(m *testing.M) {
	run := prepareAndRun
	if len(os.Args) > 1 && os.Args[1] == applicationCommand {
		run = func(*testing.M) error { return runApplication(os.Args[2], os.Args[3], os.Args[4]) }
	}
	if err := run(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func prepareAndRun(m *testing.M) error {
	// These tests mostly wait. The command line is parsed later, and wins.
	if err := flag.Set("test.parallel", strconv.Itoa(2*runtime.GOMAXPROCS(0))); err != nil {
		return err
	}
	// Clients run in this process, and a request made by mistake must stay on loopback.
	fallback, err := s3test.StartFake()
	if err != nil {
		return err
	}
	defer fallback.Close()
	for _, pair := range append(fallback.Env(), "WALRUST_TOKEN=") {
		name, value, _ := strings.Cut(pair, "=")
		err = errors.Join(err, os.Setenv(name, value))
	}
	if err == nil {
		m.Run()
	}
	return err
}

// inProcess shuts down, after the test, the nodes that it runs in this process. Such a test
// cannot be parallel.
func inProcess(t *testing.T) {
	t.Cleanup(func() { require.OK(t, vfs.Shutdown(context.Background())) })
}

func seeded(t *testing.T) *rand.Rand {
	t.Helper()
	seed := rand.Uint64()
	if text := os.Getenv("WALRUST_SEED"); text != "" {
		var err error
		seed, err = strconv.ParseUint(text, 10, 64)
		require.OK(t, err)
	}
	t.Logf("WALRUST_SEED=%d", seed)
	return rand.New(rand.NewPCG(seed, 0))
}
