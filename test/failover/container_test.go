package failover

import (
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// machine says how a container differs from the last one on its volume, besides its host name.
type machine string

const (
	sameMachine machine = "true"
	// anotherMachine has another boot id, so nothing proves that the last container has ended.
	anotherMachine machine = `mount --bind "$0.boot" /proc/sys/kernel/random/boot_id`
)

// startContainer starts a shell with a host name of its own on the node's directory, and opens the database.
func startContainer(t *testing.T, node *harness.Node, on machine, options ...string) *harness.Conn {
	t.Helper()
	const unshare = "unshare --user --map-root-user --uts --mount"
	if result := node.Run("sh", "-c", unshare+" mount --bind /dev/null /proc/sys/kernel/random/boot_id"); result.Code != 0 {
		t.Skipf("NOT TESTED: this machine allows no namespaces: %v", result)
	}
	program := filepath.Join(t.TempDir(), "container")
	script := fmt.Sprintf(`#!/bin/sh
exec %s sh -c 'hostname host-%s && %s && exec sqlite3 "$@"' "$0" "$@"
`, unshare, rand.Text()[:8], on)
	require.OK(t, os.WriteFile(program+".boot", []byte(rand.Text()), 0o644))
	// Another test's fork would inherit a descriptor that this process had open for writing the
	// program, which could then not be run.
	node.RunOK("sh", "-c", `printf %s "$1" > "$0" && chmod +x "$0"`, program, script)
	node.ShellProgram = program
	return node.StartShell().Open(db, options...)
}
