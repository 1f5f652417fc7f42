package shm

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/walrust-go/walrust/test/require"
)

func tempPath(t *testing.T) string { return filepath.Join(t.TempDir(), "board") }

// process opens a region as one more process would: the locks belong to the descriptor, so two
// regions in one process conflict as two processes do. exit drops its locks.
func process(t *testing.T, path string) (region *Region[Node], exit func()) {
	t.Helper()
	region, err := Open[Node](path)
	require.OK(t, err)
	exit = sync.OnceFunc(func() { require.OK(t, region.Close()) })
	t.Cleanup(func() {
		exit()
		require.OK(t, region.Unmap())
	})
	return region, exit
}

func TestOnlyTheFirstOpenClears(t *testing.T) {
	path := tempPath(t)
	first, exitFirst := process(t, path)
	first.Control.Epoch.Store(7)
	first.Control.ChangesPending.Store(true)
	second, exitSecond := process(t, path)
	require.Equal(t, "the epoch that the second process sees", second.Control.Epoch.Load(), 7)
	require.Equal(t, "whether it is alone", second.Alone(), false)

	exitFirst()
	require.Equal(t, "whether it is alone after the first has gone", second.Alone(), true)
	third, exitThird := process(t, path)
	require.Equal(t, "the epoch while any process remains", third.Control.Epoch.Load(), 7)

	exitSecond()
	exitThird()
	restarted, _ := process(t, path)
	require.Equal(t, "the first field after a restart", restarted.Control.Epoch.Load(), 0)
	require.Equal(t, "the last field after a restart", restarted.Control.ChangesPending.Load(), false)
}

func TestAnotherLayoutIsRefusedWhileItIsOpen(t *testing.T) {
	for name, alter := range map[string]func(*os.File) error{
		"another version": func(file *os.File) error {
			_, err := file.WriteAt(binary.NativeEndian.AppendUint64(nil, layoutVersion+1), 0)
			return err
		},
		"a smaller block": func(file *os.File) error { return file.Truncate(4096) },
	} {
		t.Run(name, func(t *testing.T) {
			path := tempPath(t)
			other, exit := process(t, path)
			file, err := os.OpenFile(path, os.O_RDWR, 0)
			require.OK(t, err)
			require.OK(t, errors.Join(alter(file), file.Close()))

			if _, err := Open[Node](path); !errors.Is(err, errOtherLayout) {
				t.Fatalf("the open gave %v", err)
			}
			require.Equal(t, "whether the refused open dropped its lock", other.Alone(), true)
			require.Equal(t, "whether Peek reads it", Peek(path, func(*Node) {}), false)
			exit()
			process(t, path)
		})
	}
}

func TestAnExclusiveFlagPassesOnAtClose(t *testing.T) {
	for name, take := range map[string]func(*Region[Node]) bool{"Runner": (*Region[Node]).TryRun, "departing": (*Region[Node]).TryDepart} {
		path := tempPath(t)
		first, exit := process(t, path)
		second, _ := process(t, path)
		require.Equal(t, name+" for the first to ask", take(first), true)
		require.Equal(t, name+" for the second", take(second), false)
		exit()
		require.Equal(t, name+" once the first has gone", take(second), true)
	}
}

func TestASharedFlagIsUpWhileAnyHolderRemains(t *testing.T) {
	path := tempPath(t)
	here, exit := process(t, path)
	elsewhere, _ := process(t, path)
	expect := func(when string, want bool) {
		t.Helper()
		require.Equal(t, "the flag here and elsewhere "+when, [2]bool{here.Any(Unflushed), elsewhere.Any(Unflushed)}, [2]bool{want, want})
	}
	var first, second bool
	expect("at the start", false)
	require.Equal(t, "whether raising it is a change", here.Set(Unflushed, &first, true), true)
	require.Equal(t, "whether raising it again is", here.Set(Unflushed, &first, true), false)
	require.Equal(t, "another flag", elsewhere.Any(Eligible), false)
	here.Set(Unflushed, &second, true)
	here.Set(Unflushed, &first, false)
	expect("with one holder left", true)
	here.Set(Unflushed, &second, false)
	expect("with none left", false)

	here.Set(Unflushed, &first, true)
	exit()
	require.Equal(t, "the flag of a process that has gone", elsewhere.Any(Unflushed), false)
}

func TestPeekReadsOnlyALiveRegionAndTakesNoLock(t *testing.T) {
	path := tempPath(t)
	require.Equal(t, "a missing file", Peek(path, func(*Node) {}), false)
	region, exit := process(t, path)
	region.Control.Epoch.Store(7)
	require.Equal(t, "a live region", Peek(path, func(control *Node) {
		require.Equal(t, "the epoch", control.Epoch.Load(), 7)
		require.Equal(t, "whether its process is still alone", region.Alone(), true)
	}), true)
	exit()
	require.Equal(t, "a region that nobody has open", Peek(path, func(*Node) {}), false)
}
