package upstream

import (
	"strings"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/require"
)

// Each letter of a story is one second: an answer, a failed check, silence, or a new process
// that does not listen yet. Below it is the first letter of the phase that follows.
func TestStories(t *testing.T) {
	limit := Timeouts{Restart: 3 * time.Second, Hang: 5 * time.Second, Start: 6 * time.Second}
	for _, c := range []struct {
		name        string
		rival       bool
		story, want string
	}{
		{"never started", true, "xxxxa", "ffddu"},
		{"silent from the start", true, "......a", "ffffddu"},
		{"dies", true, "axxxxa", "uffddu"},
		{"dies alone", false, "axxxxa", "uffddu"},
		{"restarts twice", true, "axxaxxa", "uffuffu"},
		{"is slow", true, "a....a....a", "uuuuuuuuuuu"},
		{"hangs", true, "a......a", "uuuuuddu"},
		{"stays down when it accepts and is silent", true, "axxx..", "uffddd"},
		{"migrates in a process of its own", true, "xxxnnxxa", "ffdssffu"},
		{"never listens", true, "nnnnnnnnnnnn", "sssssdddddds"},
		{"never listens, alone", false, "nnnnnnnnnnnn", "ssssssssssss"},
		{"crashes in a loop", true, "anxnxnxnxn", "usfsfsdddd"},
		{"fails to start, and starts later", false, "nxxxxxxxna", "sffdddddsu"},
	} {
		var s state
		var got strings.Builder
		for _, event := range c.story {
			s = s.step(observation{elapsed: time.Second, answered: event == 'a', failed: event == 'x' || event == 'n',
				newProcess: event == 'n', rival: c.rival}, limit)
			got.WriteByte("fusd"[s.phase])
		}
		require.Equal(t, c.name, got.String(), c.want)
	}
}
