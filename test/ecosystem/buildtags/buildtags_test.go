// Package buildtags builds Go programs with the tags of go-sqlite3 that change what
// walrust can reach. Each tag compiles SQLite again. Run `make all` first.
package buildtags

import (
	"errors"
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// With this tag SQLite gives an automatic extension no table of functions.
func TestWithoutLoadableExtensions(t *testing.T) {
	bin := t.TempDir()
	build := exec.Command("go", "build", "-buildvcs=false", "-race", "-tags=sqlite_omit_load_extension", "-o", bin, "./examples/go", "./cmd/walrust")
	build.Dir = "../../.."
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}

	cluster := harness.NewCluster(t, harness.FakeS3)
	node := cluster.Node("a")
	require.Equal(t, "the example's answer",
		node.RunOK("sh", "-c", `echo first | "$0" "$1"`, filepath.Join(bin, "go"), cluster.Replica), "saved, 1 in all\n")

	// The command reaches SQLite through package internal/http/sqlite.
	address := harness.ReserveAddress(t)
	server := cluster.Node("b").Start(filepath.Join(bin, "walrust"), "serve", "--replica", cluster.Replica, "--http", address, "--flush-on-close", "off", "app.db")
	const insert = `{"requests": [{"type": "execute", "stmt": {"sql": "INSERT INTO notes VALUES ('second')"}}, {"type": "close"}]}`
	harness.Eventually(t, func() error {
		response, err := http.Post("http://"+address+"/v2/pipeline", "application/json", strings.NewReader(insert))
		if err != nil {
			return err
		}
		defer response.Body.Close()
		if response.StatusCode != http.StatusOK {
			return errors.New(response.Status)
		}
		return nil
	})
	require.Equal(t, "the end of the server", server.Terminate(), harness.Exit{})
	require.Equal(t, "the restored notes", cluster.Operator.PlainSQL(cluster.Restore("app.db"), "SELECT body FROM notes"), "first\nsecond")
}
