package harness

import (
	"time"

	"github.com/walrust-go/walrust/internal/sys/backoff"
)

// Patience is the timeout of every wait in the harness. It is there to turn a hang into a
// failure, and is far above what a loaded machine needs.
const Patience = 90 * time.Second

var pollBackoff = backoff.Policy{First: 2 * time.Millisecond, Max: 50 * time.Millisecond}

// Eventually polls probe until it returns nil, and ends t with its last error
// if Patience runs out first.
func Eventually(t T, probe func() error) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for retries := 0; ; retries++ {
		err := probe()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("still, after %v: %v", Patience, err)
		}
		time.Sleep(pollBackoff.Pause(retries))
	}
}
