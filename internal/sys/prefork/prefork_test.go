package prefork

import (
	"fmt"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/require"
)

func TestOnlyWorkersForkedSinceAreFound(t *testing.T) {
	// A shell's subshells are forked without exec. These two end with their input.
	master := exec.Command("bash", "-c", `for _ in 1 2; do (read -r _) <&0 & echo $!; done; wait`)
	input, err := master.StdinPipe()
	require.OK(t, err)
	output, err := master.StdoutPipe()
	require.OK(t, err)
	require.OK(t, master.Start())
	defer input.Close()
	var first, second uint64
	_, err = fmt.Fscan(output, &first, &second)
	require.OK(t, err)

	sibling, ok := find(second)
	require.Equal(t, "the subshell is a worker", ok, true)
	forked := time.Duration(sibling.startTicks) * tick
	require.Equal(t, "it is found from before its fork", slices.Equal(siblingsSince(first, forked-tick), []Worker{sibling}), true)
	require.Equal(t, "the workers since then", len(siblingsSince(first, forked+tick)), 0)
	require.Equal(t, "the workers beside the master", len(siblingsSince(uint64(master.Process.Pid), 0)), 0)

	require.OK(t, input.Close())
	require.OK(t, master.Wait())
	require.Equal(t, "it is running", sibling.Running(), false)
}
