package sqlite

import (
	"os"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

var (
	// SQLCipher encrypts in the pager, above every VFS.
	sqlcipher = build{"sqlcipher", "", compileOnce(installed("sqlcipher"), "-DSQLITE_HAS_CODEC", "-DSQLITE_TEMP_STORE=2",
		"-DSQLITE_EXTRA_INIT=sqlcipher_extra_init", "-DSQLITE_EXTRA_SHUTDOWN=sqlcipher_extra_shutdown", "-DHAVE_STDINT_H", "-lcrypto")}
	// SQLite3 Multiple Ciphers encrypts in a VFS shim, which is the default and so lies below walrust.
	multipleCiphers = build{"multiple-ciphers", "", compileOnce(installed("multiple-ciphers"))}
)

// A key in hexadecimal skips the slow derivation.
const setKey = `PRAGMA key="x'2dd29ca851e7b56e4697b0e1f08507293d761a05ce4d1b628663f411a8086d99'";`

var encryptions = []struct {
	name    string
	build   build
	pragmas string
}{
	{"sqlcipher", sqlcipher, setKey},
	{"sqlcipher with a clear header", sqlcipher, setKey + `PRAGMA cipher_plaintext_header_size=32; PRAGMA cipher_salt="x'0102030405060708090a0b0c0d0e0f10'";`},
	{"multiple-ciphers", multipleCiphers, setKey},
	{"multiple-ciphers with no reserved bytes", multipleCiphers, "PRAGMA cipher=aes256cbc;" + setKey},
}

func TestANewEncryptedFileIsRefused(t *testing.T) {
	t.Parallel()
	for _, e := range encryptions {
		t.Run(e.name, func(t *testing.T) {
			t.Parallel()
			cluster := harness.NewCluster(t, harness.FakeS3)
			node := e.build.node(t, cluster, "a")
			shell := node.StartShell()
			for _, script := range []string{createTables, "PRAGMA journal_mode=WAL", "PRAGMA cache_size=5; BEGIN;" + createTables + ";" + insertRows(100) + "COMMIT"} {
				conn := shell.Open("app.db")
				conn.Exec(e.pragmas)
				conn.RequireCode(script, harness.CantOpen)
				conn.Close()
				file, err := os.ReadFile(node.Path("app.db"))
				require.OK(t, err)
				require.Equal(t, "the file's size", len(file), 0)
			}
			require.Mentions(t, shell.Stderr(), "no key")
			require.Equal(t, "batches in the bucket", len(cluster.Bucket.Batches("app.db")), 0)
		})
	}
}

func TestAnEncryptedFileIsRefusedAndLeftAsItWas(t *testing.T) {
	t.Parallel()
	for _, e := range encryptions {
		t.Run(e.name, func(t *testing.T) {
			t.Parallel()
			for _, mode := range []string{"DELETE", "WAL"} {
				cluster := harness.NewCluster(t, harness.FakeS3)
				node := e.build.node(t, cluster, "a")
				plain, err := node.StartPlainShell().TryOpenURI("app.db", "app.db")
				require.OK(t, err)
				plain.Exec(e.pragmas + "PRAGMA journal_mode=" + mode + ";" + createTables + ";" + insertRows(3))
				plain.Process.Kill() // which leaves a WAL in place
				contents := func() string {
					file, err := os.ReadFile(node.Path("app.db"))
					require.OK(t, err)
					wal, _ := os.ReadFile(node.Path("app.db-wal"))
					return string(file) + string(wal)
				}
				before := contents()

				shell := node.StartShell()
				if _, err := shell.TryOpen("app.db"); !harness.HasCode(err, harness.CantOpen) {
					t.Fatalf("in mode %s the open gave %v", mode, err)
				}
				require.Mentions(t, shell.Stderr(), "encrypt")
				require.Equal(t, "the files are unchanged", contents() == before, true)
				require.Equal(t, "batches in the bucket", len(cluster.Bucket.Batches("app.db")), 0)

				plain, err = shell.TryOpenURI("app.db", "app.db")
				require.OK(t, err)
				plain.Exec(e.pragmas)
				plain.Require("SELECT count(*) FROM t", "3")
			}
		})
	}
}

func TestBuildsThatCanEncryptReplicateFilesWithNoKey(t *testing.T) {
	t.Parallel()
	for _, b := range []build{sqlcipher, multipleCiphers} {
		t.Run(b.name, func(t *testing.T) {
			t.Parallel()
			runMainJob(t, b, "NORMAL", "1")
		})
	}
}
