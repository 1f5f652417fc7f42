// Package sqlite runs walrust's main job on other versions and builds of SQLite, each
// compiled into a small shell. Run `make test-ecosystem`.
package sqlite

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const (
	// Releases of go-sqlite3, which carry SQLite's amalgamation.
	oldestRelease = "v1.14.6"  // SQLite 3.34.0
	newestRelease = "v1.14.55" // SQLite 3.55.0

	toolsDir = "../../../.tools/sqlite"
)

// build is one SQLite.
type build struct {
	name    string
	version string                 // what it must report, if that is pinned
	program func() (string, error) // its shell
}

var (
	oldest = build{"oldest", "3.34.0", compileOnce(release(oldestRelease))}
	debian = build{"debian", "", func() (string, error) { return "sqlite3", nil }}
	newest = build{"newest", "3.55.0", compileOnce(release(newestRelease))}
	// This one also has SQLite's assertions, which the shim must not break.
	blocking = build{"blocking-locks", "3.55.0",
		compileOnce(release(newestRelease), "-DSQLITE_ENABLE_SETLK_TIMEOUT", "-DSQLITE_ENABLE_API_ARMOR", "-DSQLITE_DEBUG")}
)

// node adds a machine whose shells use the build.
func (b build) node(t *testing.T, cluster *harness.Cluster, name string, options ...string) *harness.Node {
	t.Helper()
	program, err := b.program()
	require.OK(t, err)
	node := cluster.Node(name, options...)
	node.ShellProgram = program
	return node
}

// source returns the text of an amalgamation.
type source func() ([]byte, error)

func release(version string) source {
	return func() ([]byte, error) {
		download := exec.Command("go", "mod", "download", "-json", "github.com/mattn/go-sqlite3@"+version)
		download.Dir = os.TempDir() // outside the module, whose go.sum it would change
		out, err := download.Output()
		if err != nil {
			return nil, fmt.Errorf("download go-sqlite3 %s: %w\n%s", version, err, out)
		}
		var module struct{ Dir string }
		if err := json.Unmarshal(out, &module); err != nil {
			return nil, err
		}
		return os.ReadFile(filepath.Join(module.Dir, "sqlite3-binding.c"))
	}
}

func installed(name string) source {
	return func() ([]byte, error) {
		text, err := os.ReadFile(filepath.Join(toolsDir, name, "sqlite3.c"))
		if err != nil {
			err = fmt.Errorf("run `make ecosystem-setup` first: %w", err)
		}
		return text, err
	}
}

func compileOnce(read source, flags ...string) func() (string, error) {
	return sync.OnceValues(func() (string, error) {
		amalgamation, err := read()
		if err != nil {
			return "", err
		}
		return compile(amalgamation, flags)
	})
}

// compile returns the path of a shell, which is kept for later runs under a hash of its inputs.
func compile(amalgamation []byte, flags []string) (string, error) {
	shell, err := os.ReadFile("testdata/shell.c")
	if err != nil {
		return "", err
	}
	hash := sha256.Sum256(slices.Concat(amalgamation, shell, fmt.Append(nil, flags)))
	program, err := filepath.Abs(fmt.Sprintf("%s/shell-%x", toolsDir, hash[:8]))
	if err != nil {
		return "", err
	}
	if _, err := os.Stat(program); err == nil {
		return program, nil
	}
	if err := os.MkdirAll(toolsDir, 0o755); err != nil {
		return "", err
	}
	dir, err := os.MkdirTemp(toolsDir, "build-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(dir)
	if err := os.WriteFile(dir+"/sqlite3.c", amalgamation, 0o644); err != nil {
		return "", err
	}
	for _, arguments := range [][]string{
		{"-Wall", "-Wextra", "-Werror", "-c", "testdata/shell.c", "-o", dir + "/shell.o"},
		slices.Concat([]string{"-O0", "-w", "-DHAVE_USLEEP", dir + "/sqlite3.c", dir + "/shell.o", "-o", dir + "/shell"}, flags, []string{"-lpthread", "-ldl", "-lm"}),
	} {
		if out, err := exec.Command("cc", arguments...).CombinedOutput(); err != nil {
			return "", fmt.Errorf("compile SQLite: %w\n%s", err, out)
		}
	}
	return program, os.Rename(dir+"/shell", program)
}
