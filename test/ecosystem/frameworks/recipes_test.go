// Package frameworks deploys the Django, Rails, Laravel and Knex applications of
// examples/ with the commands of docs/deploy.md. testdata/ has the migration that
// makes each one's second release. Run `make all hosts` and install.sh first.
package frameworks

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const checkout = "../../.."

// recipe is a framework's heading in the documentation. In lower case it names its directories.
type recipe string

const (
	django  recipe = "Django"
	rails   recipe = "Rails"
	laravel recipe = "Laravel"
	knex    recipe = "Knex"
)

var recipes = []recipe{django, rails, laravel, knex}

func (r recipe) example() string {
	return filepath.Join(checkout, "examples", strings.ToLower(string(r)))
}

func (r recipe) secondRelease() string { return filepath.Join("testdata", strings.ToLower(string(r))) }

// commands returns the documented commands that start a node and that make a release step.
func (r recipe) commands(t *testing.T) (start, release string) {
	t.Helper()
	lines := strings.Split(strings.TrimSpace(documented(t, string(r))["sh"]), "\n")
	require.Equal(t, "the number of commands for "+string(r), len(lines), 2)
	return lines[0], lines[1]
}

var codeBlock = regexp.MustCompile("(?s)```(\\w+)\n(.*?)```")

// documented returns the code blocks under a heading of docs/deploy.md, by language.
func documented(t *testing.T, heading string) map[string]string {
	t.Helper()
	page, err := os.ReadFile(checkout + "/docs/deploy.md")
	require.OK(t, err)
	_, section, found := strings.Cut(string(page), "\n### "+heading+"\n")
	require.Equal(t, "docs/deploy.md has the heading "+heading, found, true)
	section, _, _ = strings.Cut(section, "\n##")
	blocks := map[string]string{}
	for _, match := range codeBlock.FindAllStringSubmatch(section, -1) {
		blocks[match[1]] += match[2]
	}
	return blocks
}

// files returns the content of each file under dir, by its path from there.
func files(t *testing.T, dir string) map[string]string {
	t.Helper()
	all := map[string]string{}
	require.OK(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := os.ReadFile(filepath.Join(dir, path))
		all[path] = string(content)
		return err
	}))
	return all
}

// environment stands in for an installation of walrust and of the frameworks. The
// application is in app, and the helpers for Python and Node go in packages.
func environment(t *testing.T, app, packages string) []string {
	t.Helper()
	root, err := filepath.Abs(checkout)
	require.OK(t, err)
	library, tools := harness.Library(t)+".so", filepath.Join(root, ".tools")
	require.OK(t, os.Mkdir(filepath.Join(packages, "walrust"), 0o755))
	for _, file := range []string{library, root + "/packaging/python/walrust/__init__.py", root + "/packaging/npm/index.js"} {
		require.OK(t, harness.CopyFile(file, filepath.Join(packages, "walrust", filepath.Base(file))))
	}
	list := func(dirs ...string) string { return strings.Join(dirs, ":") }
	return []string{
		"PATH=" + list(filepath.Dir(harness.Command(t)), tools+"/django/bin", os.Getenv("PATH"), "/usr/sbin", tools),
		"LD_LIBRARY_PATH=" + filepath.Dir(library),
		"HOME=" + packages,
		"PYTHONPATH=" + packages,
		"NODE_PATH=" + list(packages, tools+"/knex/node_modules", tools+"/node/node_modules"),
		// The empty entry stands for PHP's own directory.
		"PHP_INI_SCAN_DIR=" + list("", app),
		"RAILS_ENV=production", "SECRET_KEY_BASE=dummy", "SECRET_KEY=dummy",
	}
}

func TestTheDocumentationShowsTheExamplesAsTheyAre(t *testing.T) {
	for _, r := range recipes {
		blocks := documented(t, string(r))
		delete(blocks, "sh")
		require.Equal(t, "the number of files shown for "+string(r), len(blocks), 1)
		for _, shown := range blocks {
			sources := slices.Collect(maps.Values(files(t, r.example())))
			if !slices.ContainsFunc(sources, func(source string) bool { return strings.Contains(source, shown) }) {
				t.Errorf("no file in %s has:\n%s", r.example(), shown)
			}
		}
	}
}
