package main

import (
	"bytes"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	_ "time/tzdata" // for machines with no zone files

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/restore"
	"github.com/walrust-go/walrust/test/logtest"
	"github.com/walrust-go/walrust/test/require"
)

// restoreAtStart runs restore as an init container would, and returns why it was skipped.
func restoreAtStart(t *testing.T, path, url string, flags ...string) (skipped string, err error) {
	t.Helper()
	out, err := execute(t, append([]string{"restore", "--json", "--if-db-not-exists", "--if-replica-exists", "-o", path, url}, flags...)...)
	if err != nil {
		return "", err
	}
	var report skippedRestore
	require.OK(t, json.Unmarshal([]byte(out), &report))
	require.Equal(t, "the path in the report", report.Path, path)
	return report.Skipped, nil
}

func requireContent(t *testing.T, path string, want []byte) {
	t.Helper()
	got, err := os.ReadFile(path)
	require.OK(t, err)
	require.Equal(t, path+" has the right content", bytes.Equal(got, want), true)
}

func TestRestoreLeavesAnExistingFileAndDoesNotAskTheStore(t *testing.T) {
	path := filepath.Join(t.TempDir(), "app.db")
	for _, content := range []string{"", "newer commits"} {
		require.OK(t, os.WriteFile(path, []byte(content), 0o600))
		for _, force := range []string{"--force=false", "--force"} {
			skipped, err := restoreAtStart(t, path, "unknown://store/app.db", force)
			require.OK(t, err)
			require.Equal(t, "skipped", skipped, "db_exists")
			requireContent(t, path, []byte(content))
		}
	}
}

func TestRestoreAtStartWritesAMissingFile(t *testing.T) {
	r := logtest.New(2)
	defer r.Remove()
	_, err := restoreAtStart(t, t.TempDir(), r.DatabaseURL)
	require.Error(t, err, "is not a regular file")
	path := filepath.Join(t.TempDir(), "app.db")
	_, err = restoreAtStart(t, path, r.DatabaseURL, "--txid", "1")
	require.Error(t, err, "does not go back that far")
	require.OK(t, os.WriteFile(path+"-wal", []byte("frames"), 0o600))
	_, err = restoreAtStart(t, path, r.DatabaseURL)
	require.Error(t, err, "app.db-wal already exists")
	skipped, err := restoreAtStart(t, path, r.DatabaseURL, "--force")
	require.OK(t, err)
	require.Equal(t, "skipped", skipped, "")
	_, err = execute(t, "restore", "-o", path+".plain", r.DatabaseURL)
	require.OK(t, err)
	want, err := os.ReadFile(path + ".plain")
	require.OK(t, err)
	requireContent(t, path, want)
}

func TestRestoreAtStartKeepsAFileThatAppearsMeanwhile(t *testing.T) {
	r := logtest.New(2)
	defer r.Remove()
	path := filepath.Join(t.TempDir(), "app.db")
	options := restore.ToFileOptions{Force: true, Progress: func(_, _ int64) {
		if err := os.WriteFile(path, []byte("newer commits"), 0o600); err != nil {
			t.Error(err)
		}
	}}
	_, skip, err := restoreConditions{ifDBNotExists: true}.restore(t.Context(), r.DatabaseURL, path, options)
	require.OK(t, err)
	require.Equal(t, "skipped", skip != nil, true)
	requireContent(t, path, []byte("newer commits"))
}

func TestRestoreWithNoReplicaChangesNothing(t *testing.T) {
	url, proxy := startReplica(t)
	dir := t.TempDir()
	path := filepath.Join(dir, "app.db")
	for _, url := range []string{url + "/app.db", url + "/other.db", url + "-new/app.db"} {
		skipped, err := restoreAtStart(t, path, url, "--endpoint", proxy.URL)
		require.OK(t, err)
		require.Equal(t, "skipped at "+url, skipped, "no_replica")
		left, err := os.ReadDir(dir)
		require.OK(t, err)
		require.Equal(t, "files left", len(left), 0)
	}
	require.OK(t, os.WriteFile(path, []byte("the only copy"), 0o600))
	out, err := execute(t, "restore", "--if-replica-exists", "--force", "--endpoint", proxy.URL, "-o", path, url+"/app.db")
	require.OK(t, err)
	require.Mentions(t, out, "restored nothing", "never been written")
	requireContent(t, path, []byte("the only copy"))
}

func TestAFaultOfTheStoreIsNotAMissingReplica(t *testing.T) {
	url, proxy := startReplica(t)
	path := filepath.Join(t.TempDir(), "app.db")
	_, err := restoreAtStart(t, path, "s3://absent/p/app.db", "--endpoint", proxy.URL)
	require.Error(t, err, "absent")
	_, err = restoreAtStart(t, path, url, "--endpoint", proxy.URL)
	require.Error(t, err, "is a replica, not a database")
	// A 404 that does not come from S3 is what a wrong endpoint gives.
	for _, status := range []int{http.StatusForbidden, http.StatusNotFound} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) }))
		defer server.Close()
		_, err = restoreAtStart(t, path, url+"/app.db", "--endpoint", server.URL)
		require.Error(t, err)
	}
}

func TestATimestampIsPrintedAsItWasUnderstood(t *testing.T) {
	t.Setenv("TZ", "Europe/Berlin")
	for text, want := range map[string]string{
		"2020-12-24 09:30":       "is 2020-12-24 09:30:00 +01:00 CET (2020-12-24 08:30:00 UTC), ",
		"2020-12-24 09:30 -0500": "is 2020-12-24 09:30:00 -05:00 (2020-12-24 14:30:00 UTC), ",
		"2200-01-01 UTC":         "is 2200-01-01 00:00:00 UTC, which is in the future",
		"5m ago":                 ", 5m0s ago",
	} {
		var cmd cobra.Command
		var stderr strings.Builder
		cmd.SetErr(&stderr)
		_, err := readTimestamp(&cmd, text)
		require.OK(t, err)
		require.Mentions(t, stderr.String(), want)
	}
}
