package durable

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// dirWith returns a directory with the mode, which under root is another user's.
func dirWith(t *testing.T, mode fs.FileMode) (string, Access) {
	t.Helper()
	dir := t.TempDir()
	if os.Geteuid() == 0 {
		must(t, os.Chown(dir, 61001, 61000))
	}
	must(t, os.Chmod(dir, mode))
	a, err := Stat(dir)
	must(t, err)
	return dir, a
}

func TestEntriesInheritWhateverTheUmask(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o077))
	for _, c := range []struct{ dir, file, key fs.FileMode }{
		{0o700, 0o600, 0o600},
		{0o755, 0o644, 0o600},
		{0o770 | fs.ModeSetgid, 0o660, 0o660},
		{0o777, 0o666, 0o660},
		{0o777 | fs.ModeSticky, 0o644, 0o600},
	} {
		top, want := dirWith(t, c.dir)
		dir := filepath.Join(top, "a", "b")
		must(t, MkdirAll(dir))
		must(t, WriteJSON(filepath.Join(dir, "replaced"), 1))
		must(t, WriteJSON(filepath.Join(dir, "link.key"), 1))
		f, err := OpenFile(filepath.Join(dir, "opened"), os.O_WRONLY|os.O_CREATE)
		must(t, err)
		must(t, f.Close())
		for name, mode := range map[string]fs.FileMode{"": c.dir, "replaced": c.file, "opened": c.file, "link.key": c.key} {
			want.Mode = mode
			if got, err := Stat(filepath.Join(dir, name)); got != want {
				t.Errorf("in a directory of %v, %q has %v (%v), want %v", c.dir, name, got, err, want)
			}
		}
	}
}

// What another process can see at any moment is also what a crash at that moment leaves.
func TestANameNeverHasTheWrongAccess(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o077))
	dir, want := dirWith(t, 0o770)
	sub, file := filepath.Join(dir, "sub"), filepath.Join(dir, "file")
	for range 30 {
		var all sync.WaitGroup
		for path, a := range map[string]Access{sub: want, file: want.file(file)} {
			all.Go(func() {
				got, err := Stat(path)
				for errors.Is(err, fs.ErrNotExist) && !t.Failed() {
					got, err = Stat(path)
				}
				if got != a {
					t.Errorf("%s first had %v (%v), want %v", path, got, err, a)
				}
			})
		}
		for range 2 { // the loser of each race succeeds too
			all.Go(func() {
				f, err := OpenFile(file, os.O_RDWR|os.O_CREATE)
				if err := errors.Join(err, f.Close(), MkdirAll(sub)); err != nil {
					t.Error(err)
				}
			})
		}
		all.Wait()
		must(t, errors.Join(os.Remove(sub), os.Remove(file)))
	}
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}
