package restore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/sys/durable"
)

// companionSuffixes name the files that SQLite keeps beside a database.
var companionSuffixes = []string{"-wal", "-shm", "-journal"}

// checkDestination refuses a path where a restored file could destroy data.
func checkDestination(path string, force bool) error {
	// This check comes first, so that a restore without force never opens a database that
	// another has just put there for this process to use.
	if err := checkFree(path, force); err != nil {
		return err
	}
	return sidefile.CheckUnused(path)
}

// checkFree refuses, unless force is set, a path that holds data. It opens no file.
func checkFree(path string, force bool) error {
	if force {
		return nil
	}
	for _, suffix := range []string{"", "-wal", "-journal"} {
		if info, err := os.Lstat(path + suffix); err == nil && (suffix == "" || info.Size() > 0) {
			return &wordedError{path + suffix + " already exists: pick another name, or add --force to replace it", fs.ErrExist}
		}
	}
	return nil
}

// checkLocked is checkDestination at a time when no other restore can publish at path.
func checkLocked(ctx context.Context, path string, force bool) error {
	err := withLock(ctx, path, func() error { return checkDestination(path, force) })
	if errors.Is(err, errNoLocks) {
		return nil // publish decides
	}
	return err
}

// publish gives the finished file the name path.
func publish(ctx context.Context, file *durable.File, path string, force bool) error {
	// The sync may be slow, so it comes before the lock and the last check.
	if err := file.Sync(); err != nil {
		return err
	}
	err := withLock(ctx, path, func() error { return install(file, path, force) })
	if !errors.Is(err, errNoLocks) {
		return err
	}
	if force {
		return install(file, path, force)
	}
	// With no lock, nothing can be removed safely. The link fails if another restore has won.
	if err := checkFree(path, force); err != nil {
		return err
	}
	if name := findLeftover(path); name != "" {
		return fmt.Errorf("%s is left from an earlier database, and %w: remove it, or add --force", name, errNoLocks)
	}
	return file.Link()
}

// findLeftover returns a file that belongs to a database at path, or "" if there is none.
func findLeftover(path string) string {
	names := []string{sidefile.DirPath(path)}
	for _, suffix := range companionSuffixes {
		names = append(names, path+suffix)
	}
	for _, name := range names {
		if _, err := os.Lstat(name); !errors.Is(err, fs.ErrNotExist) {
			return name
		}
	}
	return ""
}

// install removes, durably, all that belonged to an earlier database at path, and then names
// the file. Without force the caller must hold the lock of path: if another restore could
// publish between the check and the removal, its database would lose a live WAL.
func install(file *durable.File, path string, force bool) error {
	if err := checkDestination(path, force); err != nil {
		return err
	}
	if old, err := durable.Stat(path); err == nil {
		file.SetAccess(old) // which may have changed during the download
	}
	err := sidefile.Forget(path)
	// SQLite would replay these over the new file, and corrupt it.
	for _, suffix := range companionSuffixes {
		err = errors.Join(err, os.RemoveAll(path+suffix))
	}
	if err := errors.Join(err, durable.SyncDir(filepath.Dir(path))); err != nil {
		return err
	}
	if force {
		return file.Replace()
	}
	return file.Link()
}
