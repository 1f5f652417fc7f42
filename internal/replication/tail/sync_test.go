package tail

import (
	"errors"
	"os"
	"sync/atomic"
	"syscall"
	"testing"
)

// hookedDisk calls its hooks in place of the syncs of names and of data.
type hookedDisk struct {
	Dir
	syncNames, syncData func() error
	refuseWrites        bool
}

type hookedFile struct {
	File
	disk *hookedDisk
}

func (d *hookedDisk) Sync() error { return d.syncNames() }

func (d *hookedDisk) Open(name string, create bool) (File, error) {
	file, err := d.Dir.Open(name, create)
	return hookedFile{file, d}, err
}

func (f hookedFile) Sync() error { return f.disk.syncData() }

func (f hookedFile) WriteAt(data []byte, offset int64) (int, error) {
	if f.disk.refuseWrites {
		return 0, syscall.ENOSPC
	}
	return f.File.WriteAt(data, offset)
}

func openHooked(t *testing.T) (*hookedDisk, *Log) {
	succeed := func() error { return nil }
	disk := &hookedDisk{Dir: Dir(t.TempDir()), syncNames: succeed, syncData: succeed}
	log := must(Open(disk, roomy))
	t.Cleanup(log.Close)
	return disk, log
}

func add(log *Log, record Record) error { return log.Append(record.Meta, record.Encode()) }

func TestSyncDoesNotCountOnASyncInProgress(t *testing.T) {
	for _, what := range []string{"names", "data"} {
		t.Run(what, func(t *testing.T) {
			disk, log := openHooked(t)
			var begun, ended atomic.Int32
			stuck, release, first := make(chan struct{}), make(chan struct{}), make(chan error)
			hook := func() error {
				if begun.Add(1) == 1 {
					close(stuck)
					<-release
				}
				ended.Add(1)
				return nil
			}
			if what == "names" {
				disk.syncNames = hook
			} else {
				disk.syncData = hook
			}
			must(0, add(log, records[0]))
			go func() { first <- log.Sync() }()
			<-stuck
			if err := log.Sync(); err != nil || ended.Load() == 0 {
				t.Errorf("the second Sync returned %v after %d syncs had ended", err, ended.Load())
			}
			close(release)
			must(0, <-first)
		})
	}
}

func TestSyncCoversOnlyTheRecordsBeforeIt(t *testing.T) {
	disk, log := openHooked(t)
	syncs := 0
	disk.syncData = func() error {
		syncs++
		return add(log, records[1])
	}
	must(0, add(log, records[0]))
	for i, want := range []int{1, 2, 2} {
		must(0, log.Sync())
		if syncs != want {
			t.Fatalf("%d syncs after call %d, want %d", syncs, i+1, want)
		}
	}
}

func TestFailedSyncOfAnEmptyFilesNameIsNotForgotten(t *testing.T) {
	disk, log := openHooked(t)
	disk.refuseWrites, disk.syncNames = true, func() error { return syscall.EIO }
	if err := add(log, records[0]); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("the append gave %v", err)
	}
	_ = log.Sync() // there is no record to answer for yet
	disk.refuseWrites = false
	must(0, add(log, records[0]))
	if err := log.Sync(); !errors.Is(err, syscall.EIO) {
		t.Errorf("Sync gave %v, though the file's name is not on disk", err)
	}
}

// Linux reports a failed write once, so a second fdatasync would succeed.
func TestFileKeepsTheFailureOfASync(t *testing.T) {
	file := &dataFile{File: must(os.OpenFile(os.DevNull, os.O_RDWR, 0))}
	failure := file.Sync()
	must(0, file.Close())
	file.File = must(os.CreateTemp(t.TempDir(), ""))
	defer file.Close()
	if err := file.Sync(); failure == nil || !errors.Is(err, failure) {
		t.Errorf("a sync gave %v after one gave %v", err, failure)
	}
}
