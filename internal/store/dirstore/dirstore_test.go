package dirstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/storetest"
	"github.com/walrust-go/walrust/internal/sys/durable"
)

var always, absent = store.Condition{}, store.Condition{Absent: true}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestContract(t *testing.T) {
	storetest.Run(t, storetest.FullSize, func(t *testing.T) store.Store { return New(filepath.Join(t.TempDir(), "not", "yet")) })
}

func TestObjectsArePlainFilesAndNothingElseStays(t *testing.T) {
	dir := t.TempDir()
	s := New(dir)
	etag := storetest.Put(t, s, "db/k", "one", absent)
	storetest.Put(t, s, "db/k", "two", store.Condition{ETag: etag})
	if _, err := s.Put(t.Context(), "db/k", store.Bytes(nil), absent); !errors.Is(err, store.ErrCondition) {
		t.Fatal(err)
	}
	data, err := os.ReadFile(filepath.Join(dir, "db", "k"))
	must(t, err)
	files, err := os.ReadDir(filepath.Join(dir, "db"))
	must(t, err)
	if string(data) != "two" || len(files) != 1 {
		t.Errorf("the file holds %q, among %v", data, files)
	}
}

func TestReadingCreatesNothing(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "root")
	_, err := New(dir).Dirs(t.Context(), "")
	must(t, errors.Join(err, New(dir).Delete(t.Context(), "a/b")))
	if _, err := os.Stat(dir); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the root: %v", err)
	}
}

func TestTemporaryFilesAreHiddenAndSwept(t *testing.T) {
	dir := t.TempDir()
	must(t, os.Mkdir(filepath.Join(dir, "db"), 0o755))
	leave := func(age time.Duration) string {
		f, err := durable.Create(filepath.Join(dir, "db", "k"))
		must(t, err)
		must(t, errors.Join(f.Close(), os.Chtimes(f.Name(), time.Time{}, time.Now().Add(-age))))
		return f.Name()
	}
	abandoned, live := leave(2*abandonedAfter), leave(0)

	s := New(dir)
	entries, listErr := s.List(t.Context(), "db/", "", 0)
	dirs, dirsErr := s.Dirs(t.Context(), "")
	if len(entries)+len(dirs) > 0 || listErr != nil || dirsErr != nil {
		t.Errorf("listed %v, %v (%v, %v)", entries, dirs, listErr, dirsErr)
	}
	if _, err := s.Put(t.Context(), "db/.k.1.tmp", store.Bytes(nil), always); err == nil {
		t.Error("stored a key that no listing would show")
	}
	storetest.Put(t, s, "db/k", "x", always)
	if _, err := os.Stat(abandoned); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the abandoned file: %v", err)
	}
	if _, err := os.Stat(live); err != nil {
		t.Errorf("the file of a live writer: %v", err)
	}
}

func TestETagsOfLargeFilesDoNotRepeat(t *testing.T) {
	s := New(t.TempDir())
	content := make([]byte, 2*hashedBytes)
	seen := map[string]bool{}
	for i := range 50 {
		// Same size, same ends, and most likely the same inode.
		content[hashedBytes] = byte(i)
		etag := storetest.Put(t, s, "k", string(content), absent)
		if seen[etag] {
			t.Fatalf("write %d repeated the ETag %s", i, etag)
		}
		seen[etag] = true
		must(t, s.Delete(t.Context(), "k"))
	}
}

func TestRootThatIsAFileNeedsAnOperator(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(file, nil, 0o644))
	for _, root := range []string{file, filepath.Join(file, "below")} {
		s := New(root)
		_, getErr := s.Get(t.Context(), "k")
		_, listErr := s.List(t.Context(), "d/", "", 0)
		_, putErr := s.Put(t.Context(), "k", store.Bytes(nil), absent)
		for _, err := range []error{getErr, listErr, putErr} {
			if !errors.Is(err, store.ErrSetup) || errors.Is(err, store.ErrNotFound) {
				t.Errorf("%v, want ErrSetup", err)
			}
		}
	}
}

func TestDirectoryIsNoWinnerOfACondition(t *testing.T) {
	s := New(t.TempDir())
	storetest.Put(t, s, "d/k", "x", always)
	for _, cond := range []store.Condition{always, absent} {
		if _, err := s.Put(t.Context(), "d", store.Bytes(nil), cond); err == nil || errors.Is(err, store.ErrCondition) {
			t.Errorf("%+v: %v, want a plain error", cond, err)
		}
	}
}

func TestStuckLockHolderBlocksOneKeyForABoundedTime(t *testing.T) {
	s := &dirStore{root: t.TempDir(), lockWait: 20 * time.Millisecond}
	match := store.Condition{ETag: storetest.Put(t, s, "k", "old", always)}
	holder, err := os.Open(s.path("k"))
	must(t, err)
	defer holder.Close()
	must(t, syscall.Flock(int(holder.Fd()), syscall.LOCK_EX))

	_, matchErr := s.Put(t.Context(), "k", store.Bytes(nil), match)
	_, alwaysErr := s.Put(t.Context(), "k", store.Bytes(nil), always)
	for _, err := range []error{matchErr, alwaysErr, s.Delete(t.Context(), "k")} {
		if err == nil || errors.Is(err, store.ErrCondition) {
			t.Errorf("%v, want a plain error", err)
		}
	}
	storetest.Holds(t, s, "k", "old")
	storetest.Put(t, s, "other", "2", store.Condition{ETag: storetest.Put(t, s, "other", "1", absent)})

	must(t, holder.Close())
	storetest.Put(t, s, "k", "new", match)
}

const (
	childDirEnv = "DIRSTORE_TEST_CHILD_DIR"
	children    = 4
	increments  = 40
)

// Each child increments a counter by If-Match, then creates a key named for the
// value it won. A double win would show as a taken key or as a short count.
func TestCompareAndSwapBetweenProcesses(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if dir := os.Getenv(childDirEnv); dir != "" {
		// The parent closes stdin once every child has started.
		_, _ = io.Copy(io.Discard, os.Stdin)
		increment(ctx, t, New(dir))
		return
	}

	dir := t.TempDir()
	s := New(dir)
	storetest.Put(t, s, "counter", "0\n", absent)
	start, release, err := os.Pipe()
	must(t, err)
	defer start.Close()
	var running sync.WaitGroup
	for range children {
		var output strings.Builder
		cmd := exec.CommandContext(ctx, os.Args[0], "-test.run=^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), childDirEnv+"="+dir)
		cmd.Stdin, cmd.Stdout, cmd.Stderr = start, &output, &output
		must(t, cmd.Start())
		running.Go(func() {
			if err := cmd.Wait(); err != nil {
				t.Errorf("child: %v\n%s", err, &output)
			}
		})
	}
	must(t, release.Close())
	running.Wait()

	storetest.Holds(t, s, "counter", fmt.Sprintln(children*increments))
	if wins, err := s.List(ctx, "won/", "", 0); err != nil || len(wins) != children*increments {
		t.Errorf("%d wins, %v", len(wins), err)
	}
}

func increment(ctx context.Context, t *testing.T, s store.Store) {
	for wins := 0; wins < increments; {
		var n int
		etag, err := store.GetJSON(ctx, s, "counter", &n)
		must(t, err)
		_, err = store.PutJSON(ctx, s, "counter", n+1, store.Condition{ETag: etag})
		if errors.Is(err, store.ErrCondition) {
			continue
		}
		must(t, err)
		storetest.Put(t, s, fmt.Sprint("won/", n), "", absent)
		wins++
	}
}
