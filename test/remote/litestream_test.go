package remote

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

const litestreamConfig = `
levels: [{interval: 200ms}, {interval: 600ms}]
l0-retention: 1ms
l0-retention-check-interval: 100ms
dbs:
  - path: %s
    checkpoint-interval: 1h
    monitor-interval: 50ms
    replica: {url: "%s", sync-interval: 50ms}
`

func TestLitestreamsBucketThroughItsCompaction(t *testing.T) {
	t.Parallel()
	for _, backend := range []harness.Backend{harness.Versitygw, harness.Directory} {
		t.Run(string(backend), func(t *testing.T) {
			t.Parallel()
			cluster := harness.NewCluster(t, backend)
			source := cluster.Node("litestream")
			writer, err := source.StartPlainShell().TryOpenURI("app.db", source.Path("app.db"))
			if err != nil {
				t.Fatal(err)
			}
			writer.Exec("PRAGMA journal_mode=WAL; " + fill(500))
			url := cluster.URL("app.db")
			if backend != harness.Directory {
				url += "?region=us-east-1&forcePathStyle=true&endpoint=" + source.Proxy.URL
			}
			if err := os.WriteFile(source.Path("config.yml"), fmt.Appendf(nil, litestreamConfig, writer.Path(), url), 0o644); err != nil {
				t.Fatal(err)
			}
			source.Start(harness.Tool(t, "litestream"), "replicate", "-config", "config.yml")

			// A directory names its levels 0 to 9, and a bucket 0000 to 0009.
			waitForFile := func(level int, suffix string, want bool) {
				t.Helper()
				harness.Eventually(t, func() error {
					keys, found := cluster.Bucket.Keys("app.db/"), false
					for _, key := range keys {
						found = found || (strings.Contains(key, fmt.Sprintf("%d/", level)) && strings.HasSuffix(key, suffix))
					}
					if found != want {
						return fmt.Errorf("level %d holds a file *%s: %t, among %v", level, suffix, found, keys)
					}
					return nil
				})
			}
			waitForFile(9, ".ltx", true)
			reader := cluster.Node("reader", remote)
			latest := reader.StartHost().Open("app.db")
			latest.WaitFor(digest, writer.Text(digest))

			writer.Exec("UPDATE t SET version = 2, body = randomblob(1000)")
			second := writer.Text(digest)
			latest.WaitFor(digest, second)
			txid := statusOf(t, latest).TXID
			ending := fmt.Sprintf("-%016x.ltx", txid)
			shell := reader.StartShell()
			held := shell.Open("app.db", fmt.Sprintf("txid=%016x", txid))
			held.Exec("BEGIN; SELECT version FROM t WHERE id = 1")
			waitForFile(2, ending, true)

			writer.Exec("BEGIN; DELETE FROM t WHERE id > 100; CREATE INDEX by_version ON t(version); COMMIT; VACUUM; " +
				"INSERT INTO t SELECT value, 3, randomblob(3000) FROM generate_series(1000, 1050)")
			latest.WaitFor(digest, writer.Text(digest))
			waitForFile(0, ending, false)
			held.Require(digest, second)
			held.Require("PRAGMA integrity_check", "ok")
			latest.Require("PRAGMA integrity_check", "ok")
			shell.Open("app.db").Require(digest, writer.Text(digest))
		})
	}
}
