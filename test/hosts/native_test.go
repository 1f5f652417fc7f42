package hosts

import (
	"testing"

	"github.com/walrust-go/walrust/test/require"
)

func needSQLiteHeaders(t *testing.T) {
	t.Helper()
	need(t, "libsqlite3-dev", "echo '#include <sqlite3ext.h>' | cc -fsyntax-only -xc -")
}

func TestCFromTheTarball(t *testing.T) {
	t.Parallel()
	needSQLiteHeaders(t)
	mainJob(fromTarball(t), "examples/c/notes.c", documented(t, "hosts.md", "C"))
}

func TestRubyFromMakeInstall(t *testing.T) {
	t.Parallel()
	need(t, "ruby-sqlite3", `ruby -e 'require "sqlite3"'`)
	mainJob(fromMakeInstall(t), "examples/ruby/notes.rb", documented(t, "hosts.md", "Ruby"))
}

func TestOldSQLiteIsRefusedAtLoad(t *testing.T) {
	t.Parallel()
	needSQLiteHeaders(t)
	m := fromMakeInstall(t)
	m.take("test/hosts/testdata/old_sqlite.c")
	m.run("cc -Wall -Wextra -Werror -o old_sqlite old_sqlite.c -lsqlite3 -ldl")
	const refused = "walrust cannot start: it needs SQLite 3.34.0 or later; no VFS"
	for version, want := range map[string]string{"3022000": refused, "3033000": refused, "3034000": "loaded; a VFS"} {
		require.Equal(t, "the outcome on "+version, m.run("./old_sqlite "+version), want)
	}
}
