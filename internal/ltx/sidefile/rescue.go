package sidefile

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// Rescued lists, oldest first, what has been rescued from a database.
func Rescued(database string) []string {
	dir := Dir{database}.path(rescueDir)
	entries, _ := os.ReadDir(dir) // the directory is missing until the first rescue
	paths := []string{}
	for _, e := range entries {
		if ext := filepath.Ext(e.Name()); ext == ".db" || ext == ".batches" || ext == ".wal" {
			paths = append(paths, filepath.Join(dir, e.Name()))
		}
	}
	return paths
}

// Rescuer saves what leaves a database's history. Once a rescue has been reported,
// walrust never deletes it.
type Rescuer struct{ dir Dir }

// newPath returns a name for a rescue, which sorts after the earlier ones.
func (r Rescuer) newPath(suffix string) (string, error) {
	dir, err := r.dir.subdir(rescueDir)
	return filepath.Join(dir, time.Now().UTC().Format("20060102T150405.000000Z")+suffix), err
}

func logRescue(path, reason string) {
	report.Event(report.Warn, "tail_rescued", "reason", reason, "path", path)
}

// Copy durably writes pages as a plain SQLite file, named for the epoch that the
// database had reached, and returns its path.
func (r Rescuer) Copy(epoch uint64, pages func(batch.PageFunc) error) (string, error) {
	path, err := r.newPath(fmt.Sprintf("-epoch-%d.db", epoch))
	if err != nil {
		return "", err
	}
	file, err := durable.Create(path)
	if err != nil {
		return "", err
	}
	defer file.Discard()
	if err := pages(func(pgno uint32, page []byte) error {
		_, err := file.WriteAt(page, int64(pgno-1)*int64(len(page)))
		return err
	}); err != nil {
		return "", err
	}
	return path, file.Link()
}

// ReportCopy tells the operator that the database has been overwritten, and that Copy
// saved it at path.
func (r Rescuer) ReportCopy(path string) {
	logRescue(path, "diverged")
	report.Errorf("%s had left the log's history, and has been returned to it. Any commits that it lost are in %s, "+
		"a copy of the database as it was: open that with sqlite3", r.dir.database, path)
}

// ReportReplacement is ReportCopy for a file that somebody put in the database's place.
func (r Rescuer) ReportReplacement(path, advice string) {
	logRescue(path, "replaced")
	report.Errorf("%s was replaced while its node was stopped, and has been returned to the log's history. "+
		"The file that was put there is saved as %s. %s", r.dir.database, path, advice)
}

// ReportBehind is ReportCopy for a file that came without its WAL and side files.
func (r Rescuer) ReportBehind(path string) {
	logRescue(path, "behind")
	report.Errorf("%s came without its WAL and side files, and has been brought up to date from the log. "+
		"In case it had commits that were never shipped, it is saved as it was in %s", r.dir.database, path)
}

// MoveDamaged moves away a database that SQLite cannot open, so that the log can
// replace it. The caller has closed its connection.
func (r Rescuer) MoveDamaged() error {
	database := r.dir.database
	path, err := r.newPath("-damaged.db")
	if err != nil {
		return err
	}
	for _, suffix := range []string{"", "-wal"} {
		if err := move(database+suffix, path+suffix); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
	}
	logRescue(path, "damaged")
	report.Errorf("%s is damaged: it has been moved to %s, and will be rebuilt from the log", database, path)
	return errors.Join(durable.SyncDir(filepath.Dir(path)), durable.SyncDir(filepath.Dir(database)))
}

// MoveStaleWAL moves away a WAL that belongs to the file which the database has replaced.
func (r Rescuer) MoveStaleWAL() error {
	database := r.dir.database
	path, err := r.newPath("-replaced.wal")
	if err != nil {
		return err
	}
	if err := move(database+"-wal", path); err != nil {
		return err
	}
	logRescue(path, "replaced")
	report.Errorf("%s has been replaced, and the earlier file's WAL would damage it: that WAL has been moved to %s", database, path)
	return errors.Join(durable.SyncDir(filepath.Dir(path)), durable.SyncDir(filepath.Dir(database)))
}

// move renames a file. One that is a mount point, or on another file system, is copied durably and then emptied.
func move(from, to string) error {
	err := os.Rename(from, to)
	if !errors.Is(err, syscall.EBUSY) && !errors.Is(err, syscall.EXDEV) {
		return err
	}
	source, err := os.OpenFile(from, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer source.Close()
	copied, err := durable.Create(to)
	if err != nil {
		return err
	}
	defer copied.Discard()
	if _, err := io.Copy(copied, source); err != nil {
		return err
	}
	if err := copied.Link(); err != nil {
		return err
	}
	return errors.Join(source.Truncate(0), source.Sync())
}

// setAside rescues the spooled batches, whose commits the database may no longer hold.
func (s Spool) setAside() error {
	entries, _ := os.ReadDir(s.dir.path(spoolDir))
	if !slices.ContainsFunc(entries, func(e os.DirEntry) bool { return !durable.IsTemp(e.Name()) }) {
		return nil
	}
	path, err := Rescuer(s).newPath(".batches")
	if err != nil {
		return err
	}
	if err := os.Rename(s.dir.path(spoolDir), path); err != nil {
		return err
	}
	logRescue(path, "unshipped")
	report.Errorf("batches that may not have reached the bucket are saved as LTX files in %s", path)
	return errors.Join(durable.SyncDir(filepath.Dir(path)), durable.SyncDir(s.dir.root()))
}
