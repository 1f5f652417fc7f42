package harness

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/walrust-go/walrust/test/s3test"
)

// Library returns the path of the loadable library, without its suffix, as the
// shell's .load takes it.
func Library(t T) string {
	t.Helper()
	return strings.TrimSuffix(built(t, "libwalrust.so"), ".so")
}

// Command returns the path of the walrust command.
func Command(t T) string {
	t.Helper()
	return built(t, "walrust")
}

// Tool returns the path of a pinned tool, such as ltx or litestream.
func Tool(t T, name string) string {
	t.Helper()
	path, err := s3test.Tool(name)
	check(t, err, "find a tool")
	return path
}

func built(t T, name string) string {
	t.Helper()
	root, err := moduleRoot()
	check(t, err, "find the repository")
	path := filepath.Join(root, "dist", name)
	// Looking at the file also makes go test discard a cached result when the
	// file changes.
	if _, err := os.Stat(path); err != nil {
		t.Fatalf("run `make` first: %v", err)
	}
	return path
}

var moduleRoot = sync.OnceValues(func() (string, error) {
	out, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("go env GOMOD: %w", err)
	}
	gomod := strings.TrimSpace(string(out))
	if filepath.Base(gomod) != "go.mod" {
		return "", errors.New("the working directory is outside the module")
	}
	return filepath.Dir(gomod), nil
})

// BuildHost compiles the Go host, with the race detector if this program has
// it, and returns its path. StartHost calls it; calling it earlier keeps the
// compiler from competing with running nodes.
func BuildHost() (string, error) { return buildHostOnce() }

var buildHostOnce = sync.OnceValues(func() (string, error) {
	root, err := moduleRoot()
	if err != nil {
		return "", err
	}
	// A fixed path lets go build skip the link when nothing has changed.
	path := filepath.Join(root, "dist", "test", "host")
	args := []string{"build", "-buildvcs=false"}
	if raceEnabled() {
		path += "-race"
		args = append(args, "-race")
	} else {
		args = append(args, "-trimpath", "-buildmode=pie", "-tags=sqlite_fts5,sqlite_math_functions") // the Makefile's flags, whose objects are cached
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return "", err
	}

	// go test runs packages side by side, and each may get here.
	lock, err := os.Create(path + ".lock")
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return "", fmt.Errorf("lock %s: %w", lock.Name(), err)
	}

	build := exec.Command("go", append(args, "-o", path, "./test/host")...)
	build.Dir = root
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build the test host: %w\n%s", err, out)
	}
	return path, nil
})

func raceEnabled() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}
