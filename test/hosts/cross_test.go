//go:build cross

package hosts

import (
	"testing"

	"github.com/walrust-go/walrust/test/require"
)

// TestArm64UnderQemu runs the main job on what `make cross-test` has built.
func TestArm64UnderQemu(t *testing.T) {
	m := newMachine(t)
	m.take("examples/c/notes.c")
	m = m.with("BUILT="+checkout+"/dist/arm64", "QEMU_LD_PREFIX=/usr/aarch64-linux-gnu",
		"SQLITE="+goOutput(t, "list", "-m", "-f", "{{.Dir}}", "github.com/mattn/go-sqlite3"))
	// The amalgamation in go-sqlite3 saves installing Debian's packages for a second architecture.
	m.run(`cp "$SQLITE/sqlite3-binding.h" sqlite3.h
		aarch64-linux-gnu-gcc -I. -w -o notes notes.c "$SQLITE/sqlite3-binding.c" -lm
		printf '#!/bin/sh\nexec qemu-aarch64 "$BUILT/walrust" "$@"\n' >walrust
		chmod +x walrust`)
	m = m.withPath(m.dir)
	require.Contains(t, "the version", m.run("walrust version"), "linux/arm64")
	mainJob(m, "examples/c/notes.c", `qemu-aarch64 -E LD_LIBRARY_PATH="$BUILT" "$HOME/notes" "$REPLICA"`)
}
