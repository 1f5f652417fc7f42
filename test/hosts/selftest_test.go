package hosts

import (
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestAutomaticExtensionsDoNotFailTheOpen(t *testing.T) {
	t.Parallel()
	program := compile(t, "automatic.c", "-lsqlite3")[0]
	for _, setting := range []string{"authorizer", "open", "PRAGMA query_only=1", "PRAGMA journal_mode=TRUNCATE", "PRAGMA journal_mode=WAL",
		"PRAGMA locking_mode=EXCLUSIVE", "PRAGMA max_page_count=20", "PRAGMA page_size=65536", "CREATE TEMP TABLE t(y)"} {
		t.Run(setting, func(t *testing.T) {
			t.Parallel()
			node := harness.NewCluster(t, harness.FakeS3).Node("a")
			node.PlainSQL(node.Path("app.db"), "CREATE TABLE n(x)")
			result := node.Run(program, harness.Library(t), node.URI("app.db"), setting)
			if result.Exit != (harness.Exit{}) || result.Stdout != "1" {
				t.Fatalf("the program gave %+v, want one table", result)
			}
		})
	}
}

func TestSelfTestNamesALimitThatItMeets(t *testing.T) {
	t.Parallel()
	node := harness.NewCluster(t, harness.FakeS3).Node("a")
	result := node.Run("bash", "-c", `ulimit -f 20; trap '' XFSZ; exec "$@"`, "-",
		compile(t, "automatic.c", "-lsqlite3")[0], harness.Library(t), node.URI("app.db"), "SELECT 1")
	require.Equal(t, "the status of a failed open", result.Code, 4)
	require.Mentions(t, result.Stderr, "could not use its scratch files", "ulimit -f")
}
