package wal

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
)

// Summary describes a WAL file by its own bytes, without its index or its checksums.
type Summary struct {
	Cursor   // Frame may count frames that were never committed
	PageSize uint32
}

// Summarize reads a WAL that nothing has open, and hands each version of the database's first
// page to firstPage. A file that is missing, or has no header, has no frames.
func Summarize(path string, firstPage func([]byte)) (Summary, error) {
	file, err := os.Open(path)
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

func unlessEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
