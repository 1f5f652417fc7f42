package tail

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

// segment is the file of one batch's records, named for its epoch and batch:
//
//	length (4) | CRC-32C (4) | record | length (4) | ...
//
// The segment ends before the first record that fails its checks, which is how a torn write
// looks. A batch of an epoch is only ever streamed once, so two nodes' copies of a segment
// differ only in length.
type segment struct {
	start Offset
	file  File
	ends  []int64 // the byte offset after each record
	last  Meta    // of the last record
	// syncedRecords is how many records are durable. The sync of the first also makes the
	// file's name durable.
	syncedRecords int
	failure       error // of a sync, after which the kernel may have dropped the pages
}

const frameHeaderBytes = 8

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

const nameFormat = "%016x-%016x"

func nameOf(offset Offset) string { return fmt.Sprintf(nameFormat, offset.Epoch, uint64(offset.Batch)) }

// Starts returns the first offset of each batch on a disk, in order.
func Starts(disk Disk) (starts []Offset, err error) {
	names, err := disk.List()
	for _, name := range names {
		var epoch, n uint64
		if _, err := fmt.Sscanf(name, nameFormat, &epoch, &n); err == nil && nameOf(Offset{Epoch: epoch, Batch: batch.Number(n)}) == name {
			starts = append(starts, Offset{Epoch: epoch, Batch: batch.Number(n)})
		}
	}
	return starts, err
}

func (s *segment) size() int64 { return s.byteOffset(len(s.ends)) }

// byteOffset returns where in the file the record with that index begins.
func (s *segment) byteOffset(index int) int64 {
	if index == 0 {
		return 0
	}
	return s.ends[index-1]
}

func (s *segment) next() Offset { return Offset{s.start.Epoch, s.start.Batch, uint32(len(s.ends))} }

// load finds the whole records. A read that fails is an error and not the end of the file,
// since stopping early could lose an acknowledged commit.
func (s *segment) load() error {
	for !s.last.Closes {
		encoded, err := s.readAt(s.size())
		if errors.Is(err, ErrDamaged) || errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		record, err := Decode(encoded)
		if err != nil || record.Offset() != s.next() {
			return nil
		}
		s.ends = append(s.ends, s.size()+frameHeaderBytes+int64(len(encoded)))
		s.last = record.Meta
	}
	return nil
}

func (s *segment) readAt(offset int64) ([]byte, error) {
	var header [frameHeaderBytes]byte
	if _, err := s.file.ReadAt(header[:], offset); err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(header[:])
	if size == 0 || size > MaxBytes {
		return nil, ErrDamaged
	}
	encoded := make([]byte, size)
	if _, err := s.file.ReadAt(encoded, offset+frameHeaderBytes); err != nil {
		return nil, err
	}
	if crc32.Checksum(encoded, castagnoli) != binary.BigEndian.Uint32(header[4:]) {
		return nil, ErrDamaged
	}
	return encoded, nil
}

func (s *segment) append(meta Meta, encoded []byte) error {
	b := binary.BigEndian.AppendUint32(make([]byte, 0, frameHeaderBytes+len(encoded)), uint32(len(encoded)))
	b = append(binary.BigEndian.AppendUint32(b, crc32.Checksum(encoded, castagnoli)), encoded...)
	if _, err := s.file.WriteAt(b, s.size()); err != nil {
		return err
	}
	s.ends = append(s.ends, s.size()+int64(len(b)))
	s.last = meta
	return nil
}
