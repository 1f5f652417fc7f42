package run

import (
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// newTerminal returns the keyboard of a new pseudo-terminal, and the path of its other end.
func newTerminal(t *testing.T) (keyboard io.Writer, path string) {
	t.Helper()
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY, 0)
	require.OK(t, err)
	t.Cleanup(func() { _ = master.Close() })
	require.OK(t, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetUint32(int(master.Fd()), unix.TIOCGPTN)
	require.OK(t, err)
	return master, fmt.Sprint("/dev/pts/", number)
}

func TestFromATerminal(t *testing.T) {
	t.Parallel()
	a := alone(t)
	keyboard, path := newTerminal(t)
	const command = `trap 'echo interrupt >> typed' INT; echo $$ >> starts
		until [ "$line" = end ]; do read -r line && echo "$line" >> typed; done; exit 5`
	// The last read shows that the terminal has been given back.
	const session = `"$@"; echo "status-$?" >> typed; read -r line; echo "$line" >> typed`
	process := a.Start("sh", "-c", `exec setsid --ctty "$@" < "$0"`, path, "sh", "-c", session, "sh",
		harness.Command(t), "run", "--replica", a.cluster.Replica, db, "--", "sh", "-c", command)
	a.awaitStarts(1)
	for _, step := range []struct{ keys, last string }{
		{"one\n", "one"}, {"\x03", "interrupt"}, {"\x1atwo\n", "two"}, {"end\n", "status-5"}, {"back\n", "back"},
	} {
		_, err := io.WriteString(keyboard, step.keys)
		require.OK(t, err)
		require.Eventually(t, "the word "+step.last, func() bool { return strings.HasSuffix(strings.Join(a.words("typed"), " "), step.last) })
	}
	requireExit(t, process.Wait(), 0)
	require.Equal(t, "what arrived", strings.Join(a.words("typed"), " "), "one interrupt two end status-5 back")
}
