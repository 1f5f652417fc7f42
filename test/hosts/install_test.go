package hosts

import (
	"debug/buildinfo"
	"debug/elf"
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func fromMakeInstall(t *testing.T) machine {
	t.Helper()
	m := newMachine(t)
	require.OK(t, runMake("install", "PREFIX="+m.dir+"/.local"))
	return m.withPrefix(m.dir + "/.local")
}

func fromTarball(t *testing.T) machine {
	t.Helper()
	require.OK(t, makePackages())
	m := newMachine(t)
	m.run(documented(t, "install.md", "Tarball"))
	return m.withPrefix(m.dir + "/.local")
}

func filesUnder(t *testing.T, dir string) (names []string) {
	t.Helper()
	require.OK(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			names = append(names, name)
		}
		return err
	}))
	return names
}

func TestInstallHonoursPrefixAndDestdir(t *testing.T) {
	t.Parallel()
	stage, prefix := filepath.Join(t.TempDir(), "a stage"), filepath.Join(t.TempDir(), "opt")
	require.OK(t, runMake("install", "DESTDIR="+stage, "PREFIX="+prefix))
	if _, err := os.Stat(prefix); err == nil {
		t.Error("the install went round DESTDIR")
	}
	for name, mode := range map[string]fs.FileMode{
		"bin/walrust":       0o755,
		"lib/libwalrust.so": 0o644,
		"share/bash-completion/completions/walrust":    0o644,
		"share/zsh/site-functions/_walrust":            0o644,
		"share/fish/vendor_completions.d/walrust.fish": 0o644,
		"share/doc/walrust/LICENSE":                    0o644,
	} {
		info, err := os.Stat(filepath.Join(stage, prefix, name))
		require.OK(t, err)
		if info.Mode() != mode || info.Size() == 0 {
			t.Errorf("%s has mode %v and %d bytes, want mode %v", name, info.Mode(), info.Size(), mode)
		}
	}
	require.OK(t, runMake("uninstall", "DESTDIR="+stage, "PREFIX="+prefix))
	if left := filesUnder(t, stage); len(left) > 0 {
		t.Errorf("make uninstall left %v", left)
	}
}

func TestVersionNamesThePackages(t *testing.T) {
	t.Parallel()
	m := fromTarball(t)
	var build struct{ Version, Platform, SQLite string }
	require.OK(t, json.Unmarshal([]byte(m.run("walrust version --json")), &build))
	require.Equal(t, "the platform", build.Platform, "linux/"+runtime.GOARCH)
	text := m.run("walrust version")
	if !regexp.MustCompile(`^walrust version \d+\.\d+\.\d+ \(.*SQLite 3\.\d+`).MatchString(text) {
		t.Errorf("walrust version prints %q", text)
	}
	require.Equal(t, "--version", m.run("walrust --version"), text)

	packages := filesUnder(t, filepath.Join(clone, "dist"))
	if len(packages) != 3 {
		t.Errorf("make package built %v", packages)
	}
	for _, name := range packages {
		require.Contains(t, "a package's name", name, "walrust-"+build.Version+"-")
	}
	notices := read(t, m.dir, ".local/share/doc/walrust/NOTICES")
	require.Contains(t, "NOTICES", notices, "github.com/superfly/ltx: LICENSE")
}

func TestEveryCommandsHelpHasAnExample(t *testing.T) {
	t.Parallel()
	m := fromMakeInstall(t)
	help := m.run("walrust --help")
	require.Contains(t, "the help", help, "Examples:\n  walrust ")
	_, list, _ := strings.Cut(help, "Available Commands:\n")
	list, _, _ = strings.Cut(list, "\n\n")
	require.Contains(t, "the list of commands", list, "restore")
	for line := range strings.Lines(list) {
		if name := strings.Fields(line)[0]; name != "help" && name != "completion" {
			require.Contains(t, "the help of "+name, m.run("walrust "+name+" --help"), "Examples:\n  walrust "+name)
		}
	}
}

func TestBashFindsTheInstalledCompletion(t *testing.T) {
	t.Parallel()
	need(t, "bash-completion", "test -f /usr/share/bash-completion/bash_completion")
	m := fromMakeInstall(t)
	m.take("test/hosts/testdata/complete.sh")
	for typed, want := range map[string]string{"walrust rest": "restore", "walrust promote --no": "--node"} {
		require.Equal(t, "the completion of "+typed, m.run("bash complete.sh "+typed), want)
	}
}

func TestLibraryExportsOnlyItsEntryPointAndHoldsNoSQLite(t *testing.T) {
	path := harness.Library(t) + ".so"
	library, err := elf.Open(path)
	require.OK(t, err)
	defer library.Close()
	symbols, err := library.DynamicSymbols()
	require.OK(t, err)
	var exported []string
	for _, symbol := range symbols {
		if symbol.Section == elf.SHN_UNDEF && strings.HasPrefix(symbol.Name, "sqlite3") {
			t.Errorf("the library links to %s, which a host may hide", symbol.Name)
		} else if symbol.Section != elf.SHN_UNDEF && elf.ST_BIND(symbol.Info) != elf.STB_LOCAL {
			exported = append(exported, symbol.Name)
		}
	}
	require.Equal(t, "the list of exports", strings.Join(exported, " "), "sqlite3_walrust_init")

	needed, err := library.ImportedLibraries()
	require.OK(t, err)
	info, err := buildinfo.ReadFile(path)
	require.OK(t, err)
	for _, dep := range info.Deps {
		needed = append(needed, dep.Path)
	}
	for _, name := range needed {
		if strings.Contains(name, "go-sqlite3") || strings.Contains(name, "libsqlite") {
			t.Errorf("the library depends on %s", name)
		}
	}
	// The command has a SQLite, and so shows that the search can find one.
	const inEverySQLite = "sqlite_temp_master"
	if strings.Contains(read(t, path), inEverySQLite) || !strings.Contains(read(t, harness.Command(t)), inEverySQLite) {
		t.Errorf("%q must be in the command, and not in the library", inEverySQLite)
	}
}
