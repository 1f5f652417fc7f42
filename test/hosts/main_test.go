// Package hosts installs walrust as its users do, outside the checkout, and runs
// the examples and commands of the documentation in real host programs. Run
// `make all hosts` first.
package hosts

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/walrust-go/walrust/test/require"
)

var (
	checkout string
	// clone stands in for the user's clone: it gets the packages in dist/.
	clone string
)

func TestMain(m *testing.M) {
	var err error
	checkout, err = filepath.Abs("../..")
	if err == nil {
		clone, err = os.MkdirTemp("", "walrust-clone-")
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(clone)
	m.Run()
}

// need fails the test unless the shell command succeeds.
func need(t *testing.T, what, command string) {
	t.Helper()
	if output, err := exec.Command("bash", "-c", command).CombinedOutput(); err != nil {
		t.Fatalf("%s is missing, and `make hosts` installs it: %v\n%s", what, err, output)
	}
}

// runMake runs make without rebuilding the binaries, because other tests are running them.
func runMake(args ...string) error {
	cmd := exec.Command("make", append([]string{"-o", "dist/libwalrust.so", "-o", "dist/walrust"}, args...)...)
	cmd.Dir = checkout
	cmd.Env = append(os.Environ(), "MAKEFLAGS=", "DESTDIR=")
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("make %s: %w\n%s", strings.Join(args, " "), err, output)
	}
	return nil
}

var makePackages = sync.OnceValue(func() error {
	return runMake("package", "PACKAGES="+filepath.Join(clone, "dist"))
})

func read(t *testing.T, elem ...string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(elem...))
	require.OK(t, err)
	return string(data)
}

// block is a code block of a page in docs/.
type block struct{ heading, language, text string }

func blocks(t *testing.T, page string) (all []block) {
	t.Helper()
	var heading string
	var open *block
	for line := range strings.Lines(read(t, checkout, "docs", page)) {
		language, isDelimiter := strings.CutPrefix(line, "```")
		switch {
		case isDelimiter && open == nil:
			open = &block{heading: heading, language: strings.TrimSpace(language)}
		case isDelimiter:
			all, open = append(all, *open), nil
		case open != nil:
			open.text += line
		case strings.HasPrefix(line, "#"):
			heading = strings.Trim(line, "# \n")
		}
	}
	return all
}

// documented returns the commands under a heading.
func documented(t *testing.T, page, heading string) (script string) {
	t.Helper()
	for _, b := range blocks(t, page) {
		if b.heading == heading && b.language == "sh" {
			script += b.text
		}
	}
	if script == "" {
		t.Fatalf("docs/%s has no commands under %q", page, heading)
	}
	return script
}

func TestTheDocumentationShowsEveryExampleAsItIs(t *testing.T) {
	paths, err := filepath.Glob(filepath.Join(checkout, "examples/*/*.*"))
	require.OK(t, err)
	// The other directories hold the recipes of docs/deploy.md.
	paths = slices.DeleteFunc(paths, func(path string) bool {
		return !slices.Contains([]string{"c", "go", "node", "python", "ruby"}, filepath.Base(filepath.Dir(path)))
	})
	shown := slices.DeleteFunc(blocks(t, "hosts.md"), func(b block) bool { return b.language == "sh" })
	if len(shown) != len(paths) || len(paths) == 0 {
		t.Errorf("docs/hosts.md shows %d programs, and examples/ has %d", len(shown), len(paths))
	}
	for _, path := range paths {
		source := read(t, path)
		if !slices.ContainsFunc(shown, func(b block) bool { return b.text == source }) {
			t.Errorf("docs/hosts.md does not show %s as it is", path)
		}
	}
}
