package run

import (
	"flag"
	"log"
	"runtime"
	"strconv"
	"testing"
)

func TestMain(m *testing.M) {
	// Nearly all the time of these tests is spent waiting for a lease. The command line can override this.
	if err := flag.Set("test.parallel", strconv.Itoa(4*runtime.GOMAXPROCS(0))); err != nil {
		log.Fatal(err)
	}
	m.Run()
}
