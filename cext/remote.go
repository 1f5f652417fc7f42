package cext

// #include <stdint.h>
// #include "host.h"
// #include "sqlite_abi.h"
import "C"

import (
	"errors"
	"os"
	"runtime/cgo"
	"unsafe"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/query/remote"
	"github.com/walrust-go/walrust/internal/sys/report"
)

func remoteOf(handle C.uintptr_t) *remote.Conn { return cgo.Handle(handle).Value().(*remote.Conn) }

//export walrustRemoteOpen
func walrustRemoteOpen(name *C.char, hasOptions C.int, handle *C.uintptr_t) C.int {
	return guard(C.SQ_CANTOPEN, func() error {
		setUpProcess()
		path := C.GoString(name)
		options, err := config.ParseRemote(path, uriParams(name), os.Getenv)
		if hasOptions == 0 {
			err = errors.New("walrust-remote needs a URI, such as file:app.db?vfs=walrust-remote&replica=s3://bucket/prefix")
		}
		var conn *remote.Conn
		if err == nil {
			conn, err = remote.Open(options)
		}
		if err != nil {
			report.Errorf("%s: %v", path, err)
			return err
		}
		*handle = C.uintptr_t(cgo.NewHandle(conn))
		return nil
	})
}

//export walrustRemoteClose
func walrustRemoteClose(handle C.uintptr_t) {
	guard(C.SQ_ERROR, func() error {
		defer cgo.Handle(handle).Delete()
		remoteOf(handle).Close()
		return nil
	})
}

//export walrustRemoteBegin
func walrustRemoteBegin(handle C.uintptr_t) C.int {
	return guard(C.SQ_IOERR_RDLOCK, func() error { return remoteOf(handle).Begin() })
}

//export walrustRemoteSize
func walrustRemoteSize(handle C.uintptr_t, size *C.sq_int64) C.int {
	return guard(C.SQ_IOERR_READ, func() error {
		*size = C.sq_int64(remoteOf(handle).Size())
		return nil
	})
}

//export walrustRemoteRead
func walrustRemoteRead(handle C.uintptr_t, buffer unsafe.Pointer, size C.int, offset C.sq_int64) C.int {
	short := false
	code := guard(C.SQ_IOERR_READ, func() error {
		into := unsafe.Slice((*byte)(buffer), size)
		n, err := remoteOf(handle).Fill(into, int64(offset))
		clear(into[n:])
		short = err == nil && n < len(into)
		return err
	})
	if short {
		return C.SQ_IOERR_SHORT_READ
	}
	return code
}

//export walrustRemotePragma
func walrustRemotePragma(handle C.uintptr_t, name *C.char, inTransaction C.int, result **C.char) C.int {
	return guard(C.SQ_ERROR, func() error {
		text, err := remoteOf(handle).Pragma(C.GoString(name), inTransaction != 0)
		if err != nil {
			text = "walrust: " + err.Error()
		}
		withCString(text, func(s *C.char) { *result = C.wr_sqlite_string(s) })
		return err
	})
}
