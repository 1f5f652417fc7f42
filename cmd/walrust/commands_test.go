package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/walrust-go/walrust/test/logtest"
	"github.com/walrust-go/walrust/test/require"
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

func TestCompactFindsTheDatabaseAndThenTakesAnyDurationWithAUnit(t *testing.T) {
	r := logtest.New(2)
	defer r.Remove()
	_, err := execute(t, "compact", "--retention", "x", r.URL+"/missing.db")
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
