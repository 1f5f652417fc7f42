package restore_test

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/walrust-go/walrust/restore"
	"github.com/walrust-go/walrust/test/logtest"
	"github.com/walrust-go/walrust/test/require"
)

func TestToFileRemovesNothingWhileAnotherRestoreHoldsTheLock(t *testing.T) {
	r, dir := newReplica(t, 2), t.TempDir()
	path := filepath.Join(dir, "app.db")
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var other *os.File
	_, err := restore.ToFile(ctx, r.DatabaseURL, path, restore.ToFileOptions{Progress: func(done, total int64) {
		if done < total || other != nil {
			return
		}
		other, _ = os.Create(filepath.Join(dir, ".app.db.restoring"))
		_ = unix.Flock(int(other.Fd()), unix.LOCK_EX)
		_ = os.WriteFile(path+"-shm", []byte("stale"), 0o600)
		time.AfterFunc(200*time.Millisecond, cancel) // only the context can end the wait
	}})
	require.Equal(t, "cancelled", errors.Is(err, context.Canceled), true)
	requireContent(t, path+"-shm", []byte("stale"))

	// The other restore crashes, and leaves its lock file.
	require.OK(t, other.Close())
	write(t, path+"-wal", "")
	_, err = restore.ToFile(t.Context(), r.DatabaseURL, path, restore.ToFileOptions{})
	require.OK(t, err)
	require.OK(t, os.Remove(path))
	requireEmptyDir(t, dir)
}

func TestOneOfManyRestoresWinsAndKeepsItsWAL(t *testing.T) {
	r := newReplica(t, 2)
	for range 20 {
		path := filepath.Join(t.TempDir(), "app.db")
		errs := make([]error, 16)
		var workers sync.WaitGroup
		for i := range errs {
			workers.Go(func() {
				_, errs[i] = restore.ToFile(t.Context(), r.DatabaseURL, path, restore.ToFileOptions{})
				if errs[i] == nil {
					errs[i] = os.WriteFile(path+"-wal", []byte("precious"), 0o600)
				}
			})
		}
		workers.Wait()
		winners := 0
		for _, err := range errs {
			if !errors.Is(err, fs.ErrExist) {
				require.OK(t, err)
				winners++
			}
		}
		require.Equal(t, "winners", winners, 1)
		requireContent(t, path, logtest.Content(1))
		requireContent(t, path+"-wal", []byte("precious"))
	}
}

func TestAPathInUseMatchesErrExistWithoutForce(t *testing.T) {
	r, dir := newReplica(t, 2), t.TempDir()
	open, err := os.Create(filepath.Join(dir, "app.db"))
	require.OK(t, err)
	defer open.Close()
	for _, path := range []string{open.Name(), dir} {
		for _, dryRun := range []bool{false, true} {
			_, err := restore.ToFile(t.Context(), r.DatabaseURL, path, restore.ToFileOptions{DryRun: dryRun})
			require.Equal(t, path+" matches fs.ErrExist", errors.Is(err, fs.ErrExist), true)
		}
	}
}
