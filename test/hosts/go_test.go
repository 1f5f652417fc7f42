package hosts

import (
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/vfs"
)

func goOutput(t *testing.T, args ...string) string {
	t.Helper()
	cmd := exec.Command("go", args...)
	cmd.Dir = checkout
	output, err := cmd.Output()
	require.OK(t, err)
	return strings.TrimSpace(string(output))
}

func TestGoModuleFromALocalGitURL(t *testing.T) {
	t.Parallel()
	need(t, "git", "command -v git")
	var host map[string]string
	require.OK(t, json.Unmarshal([]byte(goOutput(t, "env", "-json")), &host))
	flags := host["GOFLAGS"] + " -modcacherw -buildvcs=false"
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		flags += " -race"
	}

	// The module cache is private, so that the real one never holds this made-up commit.
	m := newMachine(t)
	m = m.with("CLONE="+t.TempDir(), "CHECKOUT="+checkout, "GIT_ALLOW_PROTOCOL=file",
		"GOMODCACHE="+t.TempDir(), "GOPROXY=file://"+host["GOMODCACHE"]+"/cache/download", "GOSUMDB=off",
		"GOFLAGS="+flags, "GOTOOLCHAIN=local").withPath(host["GOROOT"] + "/bin")
	for _, name := range []string{"GOCACHE", "CC", "CGO_CFLAGS", "CGO_LDFLAGS"} {
		m = m.with(name + "=" + host[name])
	}
	m.run(`git init -q -b main "$CLONE"
		git -C "$CHECKOUT" --git-dir "$CLONE/.git" --work-tree . add .
		git -C "$CLONE" -c user.name=test -c user.email=test@example.com commit -qm snapshot`)

	// Go reuses a compiled package only if its directory is the same, so the
	// dependencies stay where this test's own build found them.
	replacements := strings.Fields(goOutput(t, "list", "-deps", "-f",
		"{{with .Module}}{{if not .Main}}-replace={{.Path}}={{.Dir}}{{end}}{{end}}", "./cmd/walrust"))
	slices.Sort(replacements)
	project := m
	project.dir = t.TempDir()
	project.take("examples/go/main.go")
	project.run("go mod init example.com/notes; go mod edit " + strings.Join(slices.Compact(replacements), " "))
	project.run(documented(t, "install.md", "Go module"))
	require.Equal(t, "the user's global git config", project.run("git config --global --list 2>/dev/null || true"), "")
	project.run("go build -mod=mod -o bin/ . github.com/walrust-go/walrust/cmd/walrust")
	require.Contains(t, "the module's version", project.run("go list -m github.com/walrust-go/walrust"), " v0.0.0-")

	mainJob(m.withPath(filepath.Join(project.dir, "bin")), "examples/go/main.go", `notes "$REPLICA"`)
}

func TestDatabaseSQLPoolWritesConcurrently(t *testing.T) {
	t.Parallel()
	const writers, commits = 16, 20
	cluster := harness.NewCluster(t, harness.Directory)
	db, err := sql.Open("sqlite3", cluster.Node("a").URI("app.db", "durability=bucket&_txlock=immediate&_busy_timeout=60000"))
	require.OK(t, err)
	defer db.Close()
	db.SetMaxOpenConns(8)
	db.SetMaxIdleConns(1)
	_, err = db.Exec("CREATE TABLE counter(n); INSERT INTO counter VALUES (0)")
	require.OK(t, err)

	increment := func() error {
		tx, err := db.Begin()
		if err != nil {
			return err
		}
		var n int
		err = tx.QueryRow("SELECT n FROM counter").Scan(&n)
		if err == nil {
			_, err = tx.Exec("UPDATE counter SET n = ?", n+1)
		}
		if err != nil {
			return errors.Join(err, tx.Rollback())
		}
		return tx.Commit()
	}
	var group sync.WaitGroup
	for range writers {
		group.Go(func() {
			for range commits {
				if err := increment(); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	group.Wait()

	if stats := db.Stats(); stats.WaitCount == 0 || stats.MaxIdleClosed == 0 {
		t.Errorf("the pool was never full, or never closed a connection: %+v", stats)
	}
	require.Equal(t, "the restored counter",
		cluster.Operator.PlainSQL(cluster.Restore("app.db"), "SELECT n FROM counter"), fmt.Sprint(writers*commits))
	require.Equal(t, "the epoch", fmt.Sprint(cluster.Bucket.Lease().Epoch), "1")
	require.OK(t, vfs.Shutdown(t.Context()))
	requireReleased(t, cluster)
}
