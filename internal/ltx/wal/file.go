package wal

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
)

// Summary describes a WAL file by its own bytes, without its checksums.
type Summary struct {
	Cursor   // Frame may count frames that were never committed
	PageSize uint32
	// NeverCheckpointed says that, by the index left beside the WAL, no frame has reached the main
	// file. The index is never synced, so after a power cut this proves nothing.
	NeverCheckpointed bool
}

// Summarize reads the WAL of a database that nothing has open, and hands each version of the first
// page to firstPage. A file that is missing, or has no header, has no frames.
func Summarize(database string, firstPage func([]byte)) (Summary, error) {
	file, err := os.Open(database + "-wal")
	if errors.Is(err, os.ErrNotExist) {
		return Summary{}, nil
	} else if err != nil {
		return Summary{}, err
	}
	defer file.Close()
	var header [fileHeaderBytes]byte
	if _, err := file.ReadAt(header[:], 0); err != nil {
		return Summary{}, unlessEOF(err)
	}
	s := Summary{Cursor: Cursor{Salt: binary.BigEndian.Uint64(header[16:])}, PageSize: binary.BigEndian.Uint32(header[8:])}
	const maxPageSize = 1 << 16
	if binary.BigEndian.Uint32(header[:])&^1 != magicLittleEndian || s.PageSize > maxPageSize {
		return Summary{}, nil
	}
	s.NeverCheckpointed = neverCheckpointed(database+"-shm", s.Salt)
	frame := make([]byte, frameHeaderBytes+s.PageSize)
	for ; ; s.Frame++ {
		if _, err := file.ReadAt(frame, fileHeaderBytes+int64(s.Frame)*int64(len(frame))); err != nil {
			return s, unlessEOF(err)
		}
		if binary.BigEndian.Uint64(frame[8:]) != s.Salt && !isBlank(frame) {
			return s, nil
		}
		if binary.BigEndian.Uint32(frame) == 1 {
			firstPage(frame[frameHeaderBytes:])
		}
	}
}

func neverCheckpointed(indexPath string, salt uint64) bool {
	const saltOffset, backfilledOffset, attemptedOffset = 32, 96, 128
	file, err := os.Open(indexPath)
	if err != nil {
		return false
	}
	defer file.Close()
	var prefix [4 * indexPrefixWords]byte
	_, err = file.ReadAt(prefix[:], 0)
	return err == nil && binary.BigEndian.Uint64(prefix[saltOffset:]) == salt &&
		native.Uint32(prefix[backfilledOffset:]) == 0 && native.Uint32(prefix[attemptedOffset:]) == 0
}

func unlessEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
