package clients

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/walrust-go/walrust/client"
	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestBadCommandLinesAreRefused(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	node := cluster.Node("a")
	// No socket has port 99999, so a guard that failed here would still bind nothing.
	for args, want := range map[string]string{
		"serve --http 0.0.0.0:99999 app.db":                          "a token is required",
		"serve --http :99999 app.db":                                 "a token is required",
		"serve --http [::]:99999 app.db":                             "a token is required",
		"serve --http nowhere app.db":                                "a host and a port",
		"serve --http 0 --token x --read-token x a":                  "the same as",
		"serve --http 0 --durability lots app.db":                    "durability",
		"serve --http 0 --max-body huge app.db":                      "--max-body",
		"serve --http 0 --tls-cert cert.pem app.db":                  "go together",
		"serve --http 0 --address ftp://node app.db":                 "not a URL",
		"serve --http 0 --tls-cert c --tls-key k --address node:1 a": "https://node:1",
		"serve --http 0 one/app.db two/app.db":                       "both replicate",
		"serve --http 0":                                             "at least one FILE",
		"proxy --http 0 app.db":                                      "--target",
		"serve --http 0 --query-timeout 0s app.db":                   "above zero",
		"serve --http 0 missing/app.db":                              "does not exist",
	} {
		result := node.Walrust(append(strings.Fields(args), "--replica", cluster.Replica)...)
		require.Equal(t, args, result.Code, 1)
		require.Contains(t, args, result.Stderr, want)
	}
	require.Equal(t, "the keys in the bucket", len(cluster.Bucket.Keys("")), 0)
}

func TestRemoteCallersStayInTheDatabase(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a, b := pair(t, cluster)
	a.once("8c0ed3a4-6b0e-4c53-9a3e-0d2f6f1b7a11", 1).expect("", makeCounter)
	b.await("0", readCounter)
	outside := filepath.Join(t.TempDir(), "outside.db")
	register := "walrust_register('" + outside + "', 'replica=" + cluster.Replica + "')"
	for _, s := range []*server{a, b} {
		for _, sql := range []string{
			"ATTACH '" + outside + "' AS o", "ATTACH '' || '" + outside + "' AS o", "VACUUM INTO '" + outside + "'",
			"VACUUM /**/ main INTO '" + outside + "'", `{"type":"sequence","sql":"VACUUM; VACUUM INTO '` + outside + `'"}`,
			"PRAGMA walrust_abdicate", "pragma MAIN.Walrust_Promote", "EXPLAIN PRAGMA walrust_abdicate",
			`{"type":"describe","sql":"PRAGMA walrust_abdicate"}`, "PRAGMA writable_schema=on", "PRAGMA journal_mode=delete",
			"PRAGMA synchronous=off", "PRAGMA wal_checkpoint(truncate)", "PRAGMA temp_store_directory='" + filepath.Dir(outside) + "'",
			"PRAGMA hard_heap_limit=1", "DELETE FROM _walrust_requests", "DROP TABLE _walrust_requests",
			"ALTER TABLE _walrust_requests RENAME TO mine", "CREATE TRIGGER x AFTER INSERT ON _walrust_requests BEGIN SELECT 1; END",
		} {
			s.expect("SQLITE_AUTH", sql)
		}
		for _, call := range []string{register, "walrust_last_error()", "walrust_shutdown()", "load_extension('" + outside + "')", "fts3_tokenizer('simple')"} {
			s.expect("SQLITE_ERROR", "SELECT "+call)
			s.expect("SQLITE_AUTH SQLITE_ERROR", "CREATE TEMP TABLE d(x DEFAULT ("+call+"))", "INSERT INTO d DEFAULT VALUES")
		}
	}
	if _, err := os.Stat(outside); !os.IsNotExist(err) {
		t.Fatalf("a file outside the database: %v", err)
	}
	a.expect("leader", role)
	require.Equal(t, "the epoch", cluster.Bucket.Lease().Epoch, 1)
	b.expect("3 ok n", "VACUUM", "PRAGMA user_version=3", "PRAGMA user_version", "PRAGMA quick_check", "SELECT name FROM pragma_table_info('counter')")

	// With no token, a browser must not carry another site's request here.
	a.with("Sec-Fetch-Site", "cross-site").expect("403 FORBIDDEN", increment)
	a.with("Host", "site.example").expect("403 FORBIDDEN", increment)
}

func TestAReadOnlyTokenCannotWrite(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a, b := pair(t, cluster, "--token", "rw-secret", "--read-token", "ro-secret")
	a.as("ro-secret").expect("0", "SELECT count(*) FROM sqlite_schema")
	writer := a.as("rw-secret")
	writer.expect("", makeCounter, "CREATE INDEX by_n ON counter(n)", "CREATE VIRTUAL TABLE words USING fts4(w)",
		"INSERT INTO words VALUES ('a')", "INSERT INTO words VALUES ('b')")
	b.as("ro-secret").await("2", "SELECT count(*) FROM words")
	writer.trySQL("PRAGMA walrust_sync")
	before := writer.trySQL("PRAGMA walrust_bookmark")

	for _, s := range []*server{a, b} {
		s.expect("401 UNAUTHORIZED", readCounter)
		s.as("wrong").expect("401 UNAUTHORIZED", readCounter)
		reader := s.as("ro-secret")
		reader.expect("0", readCounter)
		for _, sql := range []string{
			increment, "WITH x AS (SELECT 1) DELETE FROM counter", "CREATE TEMP TABLE t(x)", "DROP TABLE counter", "VACUUM", "ANALYZE",
			"REINDEX", "BEGIN IMMEDIATE", "PRAGMA user_version=1", "PRAGMA optimize=0x10002", "PRAGMA incremental_vacuum",
			`{"type":"sequence","sql":"SELECT 1; DELETE FROM counter"}`,
			"SELECT optimize(words) FROM words LIMIT 1", // which SQLite takes for a read
		} {
			reader.expect("SQLITE_READONLY", sql)
		}
		reader.expect("SQLITE_AUTH", "PRAGMA query_only=off")
		reader.once("8c0ed3a4-6b0e-4c53-9a3e-0d2f6f1b7a11", 1).expect("SQLITE_READONLY", increment)

		baton := s.as("rw-secret").stream("", "1", "BEGIN", increment)
		reader.stream(baton, "400 STREAM_EXPIRED", "COMMIT")
		s.as("rw-secret").stream(baton, "", "close")
		if strings.Contains(s.Stderr(), "secret") {
			t.Fatalf("a token is in the log: %s", s.Stderr())
		}
	}
	writer.expect(before, "PRAGMA walrust_bookmark")
}

func TestTLS(t *testing.T) {
	t.Parallel()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.OK(t, err)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	require.OK(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	require.OK(t, err)
	both := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})...)
	file := filepath.Join(t.TempDir(), "node.pem")
	require.OK(t, os.WriteFile(file, both, 0o600))

	cluster := harness.NewCluster(t, harness.Directory)
	a := &server{caller: caller{t: t}, node: cluster.Node("a"), args: []string{"serve", "--replica", cluster.Replica, "--tls-cert", file, "--tls-key", file, "app.db"}}
	a.listen("0")
	require.Contains(t, "the lease's address", cluster.Bucket.Lease().Address, "https://127.0.0.1:")
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(both)
	_, err = connect(t, cluster, client.Options{TLS: &tls.Config{RootCAs: roots}}).Exec(t.Context(), makeCounter)
	require.OK(t, err)
	_, err = connect(t, cluster, client.Options{Patience: time.Millisecond}).Exec(t.Context(), increment)
	require.Contains(t, "the error without the authority", code(err), "certificate")
	serveOn(t, cluster.Node("b"), cluster.Replica, "--tls-ca", file).expect("1", increment)
}
