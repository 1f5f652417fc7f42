package remote

/*
#cgo CFLAGS: -Wall -Wextra

#include <stdlib.h>

#include "named.h"
*/
import "C"

import (
	"errors"
	"fmt"
	"path/filepath"
	"runtime/cgo"
	"strings"
	"sync"
	"unsafe"

	"github.com/psanford/sqlite3vfs"
)

// bucketVFSName is the one VFS that this package registers with sqlite3vfs. Programs
// reach it only through the VFSes of named.c, which says why.
const bucketVFSName = "walrust-remote-internal"

var registerBucketVFS = sync.OnceValue(func() error {
	return sqlite3vfs.RegisterVFS(bucketVFSName, bucketVFS{})
})

// addMu makes the check that a name is free and its registration one step. It is the
// package's only lock.
var addMu sync.Mutex

func addVFS(name string, r *registration) error {
	if name == "" || strings.ContainsAny(name, "\x00&#%+;") {
		return errors.New(`the name must fit in a URI: not empty, and with no NUL and none of "&#%+;"`)
	}
	if err := registerBucketVFS(); err != nil {
		return err
	}
	cName, cTarget := C.CString(name), C.CString(bucketVFSName)
	defer C.free(unsafe.Pointer(cName))
	defer C.free(unsafe.Pointer(cTarget))

	addMu.Lock()
	defer addMu.Unlock()
	if C.wr_named_exists(cName) != 0 {
		return errors.New("SQLite already has a VFS of that name: pick another")
	}
	handle := cgo.NewHandle(r)
	if code := C.wr_named_add(cName, cTarget, C.uintptr_t(handle)); code != 0 {
		handle.Delete()
		return fmt.Errorf("SQLite error %d", code)
	}
	return nil
}

// bucketVFS opens main database files, from the bucket. See https://sqlite.org/c3ref/vfs.html.
type bucketVFS struct{}

var (
	_ sqlite3vfs.VFS       = bucketVFS{}
	_ sqlite3vfs.URIOpener = bucketVFS{}
)

func (v bucketVFS) Open(path string, flags sqlite3vfs.OpenFlag) (sqlite3vfs.File, sqlite3vfs.OpenFlag, error) {
	return v.OpenURI(path, nil, flags)
}

func (bucketVFS) OpenURI(path string, params map[string]string, flags sqlite3vfs.OpenFlag) (sqlite3vfs.File, sqlite3vfs.OpenFlag, error) {
	// A call from C stays on its thread, so this is the VFS that SQLite has called.
	f := &file{registration: cgo.Handle(C.wr_named_opening()).Value().(*registration)}
	if err := f.open(path, params); err != nil {
		return nil, 0, err
	}
	return f, flags&^(sqlite3vfs.OpenReadWrite|sqlite3vfs.OpenCreate) | sqlite3vfs.OpenReadOnly, nil
}

// Access finds nothing: a journal or WAL at the path belongs to a local file of the same name.
func (bucketVFS) Access(string, sqlite3vfs.AccessFlag) (bool, error) { return false, nil }

func (bucketVFS) Delete(string, bool) error { return sqlite3vfs.ReadOnlyError }

// FullPathname follows no symbolic link, so a local file cannot change which database is read.
func (bucketVFS) FullPathname(path string) string {
	if full, err := filepath.Abs(path); err == nil {
		return full
	}
	return path
}
