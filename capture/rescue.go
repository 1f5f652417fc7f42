package capture

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// rescueDir holds what left the database's history. walrust never deletes from it.
const rescueDir = "rescued"

// Rescued lists, oldest first, what has been rescued from the database at path.
func Rescued(path string) []string {
	dir := sidecar(SideDir(path)).path(rescueDir)
	entries, _ := os.ReadDir(dir) // there is none until the first rescue
	paths := []string{}
	for _, e := range entries {
		if ext := filepath.Ext(e.Name()); ext == ".db" || ext == ".batches" {
			paths = append(paths, filepath.Join(dir, e.Name()))
		}
	}
	return paths
}

func (s sidecar) rescuePath(suffix string) (string, error) {
	dir, err := s.subdir(rescueDir)
	return filepath.Join(dir, time.Now().UTC().Format("20060102T150405.000000Z")+suffix), err
}

func logRescue(path, reason string) {
	report.Event(report.Warn, "tail_rescued", "reason", reason, "path", path)
}

// rescue copies the database as v shows it to a plain SQLite file.
func (f *File) rescue(v wal.View) (string, error) {
	path, err := f.dir.rescuePath(fmt.Sprintf("-epoch-%d.db", f.state.Shipped.Epoch))
	if err != nil {
		return "", err
	}
	file, err := durable.Create(path, 0o644)
	if err != nil {
		return "", err
	}
	defer file.Discard()
	if err := eachPage(v, func(pgno uint32, page []byte) error {
		_, err := file.WriteAt(page, int64(pgno-1)*int64(len(page)))
		return err
	}); err != nil {
		return "", err
	}
	return path, file.Link()
}

// setAsideDatabase moves away a file that SQLite cannot open, so that the log
// can replace it.
func (f *File) setAsideDatabase() error {
	if err := f.disconnect(); err != nil {
		return err
	}
	path, err := f.dir.rescuePath("-damaged.db")
	if err != nil {
		return err
	}
	for _, suffix := range []string{"", "-wal"} {
		if err := os.Rename(f.Path+suffix, path+suffix); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
	}
	logRescue(path, "damaged")
	report.Errorf("%s is damaged: it has been moved to %s, and will be rebuilt from the log", f.Path, path)
	return errors.Join(durable.SyncDir(filepath.Dir(path)), durable.SyncDir(filepath.Dir(f.Path)))
}

// setAsideSpool keeps unshipped batches that the database may no longer hold.
func (s sidecar) setAsideSpool() error {
	if entries, _ := os.ReadDir(s.path(spoolDir)); len(entries) == 0 {
		return nil
	}
	path, err := s.rescuePath(".batches")
	if err != nil {
		return err
	}
	if err := os.Rename(s.path(spoolDir), path); err != nil {
		return err
	}
	logRescue(path, "unshipped")
	report.Errorf("batches that may not have reached the bucket are saved as LTX files in %s", path)
	return errors.Join(durable.SyncDir(filepath.Dir(path)), durable.SyncDir(string(s)))
}
