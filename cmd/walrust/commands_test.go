package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/walrust-go/walrust/internal/ltx/locate"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/test/logtest"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// execute runs the command in this process, and returns what it printed.
func execute(t *testing.T, args ...string) (string, error) {
	t.Helper()
	out, err := os.Create(filepath.Join(t.TempDir(), "stdout"))
	require.OK(t, err)
	defer out.Close()
	stdout := os.Stdout
	os.Stdout = out
	defer func() { os.Stdout = stdout }()
	root := newRoot()
	root.SetArgs(args)
	failure := root.ExecuteContext(t.Context())
	printed, err := os.ReadFile(out.Name())
	require.OK(t, err)
	return string(printed), failure
}

func TestRestoreAdvisesForceOnlyWhereItWouldWork(t *testing.T) {
	r := logtest.New(2)
	defer r.Remove()
	file, err := os.Create(filepath.Join(t.TempDir(), "app.db"))
	require.OK(t, err)
	_, err = execute(t, "restore", "-o", file.Name(), r.DatabaseURL)
	require.Error(t, err, "is open in")
	_, err = execute(t, "restore", "-o", t.TempDir(), r.DatabaseURL)
	require.Error(t, err, "is not a regular file")
	require.OK(t, file.Close())
	_, err = execute(t, "restore", "-o", file.Name(), r.DatabaseURL)
	require.Error(t, err, "add --force")
}

func TestCompactTakesAnyDurationWithAUnit(t *testing.T) {
	r := logtest.New(2)
	defer r.Remove()
	_, err := execute(t, "compact", "--retention", "1h", r.URL+"/missing.db")
	require.Error(t, err, "has no database")
	_, err = execute(t, "compact", "--retention", "x", r.DatabaseURL)
	require.Error(t, err, "is not valid")
	_, err = execute(t, "compact", "--retention", "2.592ms", "--batch-retention", "1ms", r.DatabaseURL)
	require.OK(t, err)
}

func TestVerifyPassesANewDatabase(t *testing.T) {
	r := logtest.New(0)
	defer r.Remove()
	out, err := execute(t, "verify", "--json", r.DatabaseURL)
	require.OK(t, err)
	require.Mentions(t, out, `"ok": true`, `"problems": []`)
}

// startReplica serves a replica with a lease, one epoch and an empty database.
func startReplica(t *testing.T) (url string, proxy *s3test.Proxy) {
	server, err := s3test.StartFake()
	require.OK(t, err)
	t.Cleanup(server.Close)
	server.Setenv(t.Setenv)
	proxy, err = s3test.StartProxy(server.URL)
	require.OK(t, err)
	t.Cleanup(proxy.Close)
	url = s3test.Replica("p")
	s, err := locate.Replica(t.Context(), url, server.URL, "")
	require.OK(t, err)
	defer store.Close(s)
	for key, text := range map[string]string{
		"leader.json":              `{"format":1,"epoch":1,"instance_id":"a","session_id":"s"}`,
		"epochs/000000000001.json": `{"format":1,"epoch":1,"instance_id":"a","session_id":"s"}`,
	} {
		_, err := s.Put(t.Context(), key, store.Bytes([]byte(text)), store.Condition{})
		require.OK(t, err)
	}
	_, err = ltxlog.New(s, "app.db").Create(t.Context(), "id")
	require.OK(t, err)
	return url, proxy
}

func TestStatusReadsTheLeaseOnce(t *testing.T) {
	url, proxy := startReplica(t)
	_, err := execute(t, "status", "--endpoint", proxy.URL, url)
	require.OK(t, err)
	require.Equal(t, "reads of the lease", proxy.Count("GET", "p/leader.json"), 1)
}

func TestStatusAndLogPrintAnEpochWithItsFormat(t *testing.T) {
	url, proxy := startReplica(t)
	for command, argument := range map[string]string{"status": url, "log": url + "/app.db"} {
		out, err := execute(t, command, "--json", "--endpoint", proxy.URL, argument)
		require.OK(t, err)
		require.Mentions(t, out, "\"epochs\": [\n    {\n      \"format\": 1,\n      \"epoch\": 1,\n      \"instance_id\": \"a\",")
	}
}
