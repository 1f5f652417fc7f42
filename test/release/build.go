package release

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/walrust-go/walrust/test/harness"
)

// Release is a commit that users run.
type Release struct{ Name, Commit string }

// Releases is every release whose promises are tested, oldest first.
var Releases = []Release{
	{"v1", "fa8cd0077eceb5af5acce63d528bcffcd3ae0891"},
}

// Dir returns the directory of what was recorded from the release.
func (r Release) Dir(t harness.T) string {
	return filepath.Join(Current(t).Source, "test", "release", "testdata", r.Name)
}

// Build is one version of walrust: a source tree in which `make` has run.
type Build struct{ Name, Source string }

// Current returns today's build.
func Current(t harness.T) Build {
	t.Helper()
	return Build{"today's build", filepath.Dir(filepath.Dir(harness.Command(t)))}
}

// Build takes the release from the git history, and builds it with its own Makefile.
func (r Release) Build(t harness.T) Build {
	t.Helper()
	checkout, b := Current(t).Source, Build{r.Name, t.TempDir()}
	archive := filepath.Join(t.TempDir(), "source.tar")
	if out, err := exec.Command("git", "-C", checkout, "archive", "-o", archive, r.Commit).CombinedOutput(); err != nil {
		t.Fatalf("release %s is built from commit %s, so this needs git and a clone with its history (git fetch --unshallow): %v\n%s",
			r.Name, r.Commit, err, out)
	}
	b.run(t, "tar", "-xf", archive)
	// A caller's make, and the C flags of the race tests, must not change how the release is built.
	b.run(t, "env", "-u", "MAKEFLAGS", "-u", "CGO_CFLAGS", "make", "all")
	return b
}

// run returns the output of a program that must succeed in the source tree.
func (b Build) run(t harness.T, program string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stderr = b.Source, &stderr
	cmd.Env = append(os.Environ(), "AWS_EC2_METADATA_DISABLED=true")
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s", cmd, err, &stderr)
	}
	return string(out)
}

// Command returns the path of the build's walrust command.
func (b Build) Command() string { return filepath.Join(b.Source, "dist", "walrust") }

// StartShell starts a shell on the node, and loads the build's library.
func (b Build) StartShell(t harness.T, node *harness.Node) *harness.Shell {
	t.Helper()
	shell := node.StartPlainShell()
	_, err := shell.TryInput(fmt.Sprintf(".load '%s'", filepath.Join(b.Source, "dist", "libwalrust")))
	check(t, err, "load the library of "+b.Name)
	return shell
}
