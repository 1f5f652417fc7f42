package hosts

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/walrust-go/walrust/test/require"
)

func TestNodeFromTheNpmPackage(t *testing.T) {
	t.Parallel()
	driver := filepath.Join(checkout, ".tools/node/node_modules/better-sqlite3")
	need(t, "better-sqlite3", `command -v npm && node -e 'new (require("`+driver+`"))(":memory:")'`)
	require.OK(t, makePackages())

	m := newMachine(t).with("npm_config_offline=true", "npm_config_audit=false", "npm_config_update_notifier=false")
	m.run("npm init --yes")
	m.run(documented(t, "install.md", "npm"))
	modules := filepath.Join(m.dir, "node_modules")
	require.OK(t, os.Symlink(driver, filepath.Join(modules, "better-sqlite3")))

	m.take("test/hosts/testdata/helper.mjs")
	require.Equal(t, "the check of the helper", m.run("node helper.mjs"), "checked")
	mainJob(m.withPath(modules+"/.bin").with("NODE_PATH="+modules), "examples/node/notes.js", documented(t, "hosts.md", "Node"))
}
