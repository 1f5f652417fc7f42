package restore_test

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/restore"
	"github.com/walrust-go/walrust/test/logtest"
	"github.com/walrust-go/walrust/test/require"
)

func newReplica(t *testing.T, batches int) logtest.Replica {
	r := logtest.New(batches)
	t.Cleanup(r.Remove)
	return r
}

func batchPath(r logtest.Replica, n batch.Number) string { return filepath.Join(r.Dir, r.Log.Key(n)) }

func damage(t *testing.T, path string) {
	t.Helper()
	data, err := os.ReadFile(path)
	require.OK(t, err)
	data[len(data)-1] ^= 1
	write(t, path, string(data))
}

func write(t *testing.T, path, text string) {
	t.Helper()
	require.OK(t, os.MkdirAll(filepath.Dir(path), 0o700))
	require.OK(t, os.WriteFile(path, []byte(text), 0o600))
}

func requireContent(t *testing.T, path string, want []byte) {
	t.Helper()
	got, err := os.ReadFile(path)
	require.OK(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("%s has %d bytes of other content than the %d wanted", path, len(got), len(want))
	}
}

func requireEmptyDir(t *testing.T, dir string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	require.OK(t, err)
	if len(entries) > 0 {
		t.Fatalf("%s was left behind", entries[0].Name())
	}
}

func TestToFileStopsAtTheLastPointNoLaterThanTheGoal(t *testing.T) {
	r := newReplica(t, 4)
	for name, c := range map[string]struct {
		options restore.ToFileOptions
		batch   int
	}{
		"newest":              {restore.ToFileOptions{}, 3},
		"TXID":                {restore.ToFileOptions{TXID: r.Log.TXID(1)}, 1},
		"TXID inside a batch": {restore.ToFileOptions{TXID: r.Log.TXID(2) - 1}, 1},
		"time":                {restore.ToFileOptions{Timestamp: logtest.Start.Add(150 * time.Second)}, 2},
	} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "copy.db")
			var done, total int64
			c.options.Progress = func(d, t int64) { done, total = d, t }
			got, err := restore.ToFile(t.Context(), r.DatabaseURL, path, c.options)
			require.OK(t, err)
			requireContent(t, path, logtest.Content(c.batch))
			require.Equal(t, "TXID", got.TXID, r.Log.TXID(batch.Number(c.batch)))
			require.Equal(t, "bytes", got.Bytes, int64(len(logtest.Content(c.batch))))
			require.Equal(t, "progress is complete", done > 0 && done == total, true)
		})
	}
}

func TestToFileDryRunWritesNothing(t *testing.T) {
	r, dir := newReplica(t, 3), t.TempDir()
	for _, path := range []string{"", filepath.Join(dir, "copy.db")} {
		got, err := restore.ToFile(t.Context(), r.DatabaseURL, path, restore.ToFileOptions{DryRun: true, TXID: r.Log.TXID(1)})
		require.OK(t, err)
		require.Equal(t, "objects", len(got.Plan), 2)
		require.Equal(t, "last object", got.Plan[1].Key, r.Log.Key(1))
	}
	requireEmptyDir(t, dir)
}

func TestToFileNamesTheCauseAndLeavesNoFile(t *testing.T) {
	r, empty, holed, damaged := newReplica(t, 3), newReplica(t, 0), newReplica(t, 3), newReplica(t, 3)
	require.OK(t, os.Remove(batchPath(holed, 1)))
	damage(t, batchPath(damaged, 1))
	for name, c := range map[string]struct {
		url      string
		options  restore.ToFileOptions
		sentinel error
		text     string
	}{
		"two goals":       {r.DatabaseURL, restore.ToFileOptions{TXID: 1, Timestamp: logtest.Start}, nil, "not both"},
		"no database":     {r.URL, restore.ToFileOptions{}, nil, "add one of these to it: /app.db"},
		"misspelt name":   {r.URL + "/ap.db", restore.ToFileOptions{}, nil, "it has: app.db"},
		"unknown scheme":  {"ftp://x/app.db", restore.ToFileOptions{}, nil, "s3://"},
		"never written":   {empty.DatabaseURL, restore.ToFileOptions{}, restore.ErrEmpty, "app.db has never been written to"},
		"before the log":  {r.DatabaseURL, restore.ToFileOptions{Timestamp: logtest.Start.Add(-time.Second)}, restore.ErrTooEarly, "earliest point"},
		"a missing batch": {holed.DatabaseURL, restore.ToFileOptions{}, restore.ErrHole, r.Log.Key(1)},
		"a damaged batch": {damaged.DatabaseURL, restore.ToFileOptions{}, nil, r.Log.Key(1)},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			_, err := restore.ToFile(t.Context(), c.url, filepath.Join(dir, "copy.db"), c.options)
			require.Error(t, err, c.text)
			if c.sentinel != nil && !errors.Is(err, c.sentinel) {
				t.Errorf("%v does not match %v", err, c.sentinel)
			}
			requireEmptyDir(t, dir)
		})
	}
	_, err := restore.ToFile(t.Context(), r.DatabaseURL, "", restore.ToFileOptions{})
	require.Error(t, err, "DryRun")
	_, err = restore.ToFile(t.Context(), r.DatabaseURL, t.TempDir(), restore.ToFileOptions{Force: true})
	require.Error(t, err, "not a regular file")
}

func TestToFileStopsWithItsContext(t *testing.T) {
	dir := t.TempDir()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := restore.ToFile(ctx, newReplica(t, 3).DatabaseURL, filepath.Join(dir, "copy.db"), restore.ToFileOptions{})
	require.Equal(t, "cancelled", errors.Is(err, context.Canceled), true)
	requireEmptyDir(t, dir)
}

func TestToFileKeepsWhatExistsUnlessForced(t *testing.T) {
	r := newReplica(t, 2)
	for _, suffix := range []string{"", "-wal", "-journal"} {
		path := filepath.Join(t.TempDir(), "app.db")
		write(t, path+suffix, "precious")
		for _, dryRun := range []bool{false, true} {
			_, err := restore.ToFile(t.Context(), r.DatabaseURL, path, restore.ToFileOptions{DryRun: dryRun})
			require.Error(t, err, path+suffix+" already exists")
			require.Equal(t, "matches fs.ErrExist", errors.Is(err, fs.ErrExist), true)
		}
		requireContent(t, path+suffix, []byte("precious"))
	}
}

func TestToFileChecksAgainAfterTheDownload(t *testing.T) {
	path := filepath.Join(t.TempDir(), "app.db")
	_, err := restore.ToFile(t.Context(), newReplica(t, 2).DatabaseURL, path, restore.ToFileOptions{
		Progress: func(_, _ int64) { _ = os.WriteFile(path+"-wal", []byte("precious"), 0o600) }})
	require.Error(t, err, "already exists")
	requireContent(t, path+"-wal", []byte("precious"))
}

func TestForceRemovesAllThatBelongedToTheOldFile(t *testing.T) {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	require.OK(t, err)
	path, link := filepath.Join(dir, "app.db"), filepath.Join(dir, "link.db")
	stale := []string{path + "-wal", path + "-shm", path + "-journal", filepath.Join(sidefile.DirPath(path), "identity.json")}
	for _, name := range append(stale, path) {
		write(t, name, "old")
	}
	require.OK(t, os.Symlink(path, link))

	got, err := restore.ToFile(t.Context(), newReplica(t, 2).DatabaseURL, link, restore.ToFileOptions{Force: true})
	require.OK(t, err)
	require.Equal(t, "path", got.Path, path)
	requireContent(t, path, logtest.Content(1))
	info, err := os.Stat(path)
	require.OK(t, err)
	require.Equal(t, "permissions", info.Mode().Perm(), 0o600)
	for _, name := range stale {
		if _, err := os.Stat(name); err == nil {
			t.Errorf("%s is still there", name)
		}
	}
}

func TestForceRefusesAFileInUse(t *testing.T) {
	r := newReplica(t, 2)
	for user, c := range map[string]struct{ openFlags, lockCommand int }{
		"this process": {unix.O_RDWR | unix.O_CLOEXEC, unix.F_SETLK},
		// An OFD lock on a descriptor that looks inherited is seen as another process's lock is.
		"another process": {unix.O_RDWR, unix.F_OFD_SETLK},
	} {
		for i := range 3 {
			path := filepath.Join(t.TempDir(), "app.db")
			locked := []string{path, path + "-shm", sidefile.ControlPath(path)}[i]
			write(t, path, "precious")
			write(t, locked, "precious")
			fd, err := unix.Open(locked, c.openFlags, 0)
			require.OK(t, err)
			require.OK(t, unix.FcntlFlock(uintptr(fd), c.lockCommand, &unix.Flock_t{Type: unix.F_RDLCK}))

			_, err = restore.ToFile(t.Context(), r.DatabaseURL, path, restore.ToFileOptions{Force: true})
			require.Error(t, err, "is open in "+user)

			probe, err := os.Open(locked)
			require.OK(t, err)
			lock := unix.Flock_t{Type: unix.F_WRLCK}
			require.OK(t, unix.FcntlFlock(probe.Fd(), unix.F_OFD_GETLK, &lock))
			require.Equal(t, "the lock on "+locked+" afterwards", lock.Type, unix.F_RDLCK)
			require.OK(t, errors.Join(probe.Close(), unix.Close(fd)))
			requireContent(t, path, []byte("precious"))
		}
	}
}
