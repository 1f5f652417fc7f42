package tail

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

// segment is the file of one batch's pieces, named for its epoch and batch:
//
//	length (4) | CRC-32C (4) | piece | length (4) | ...
//
// It ends at the first record that does not check, as a torn write leaves it. Only
// one run of a leader ever streams a batch, so two copies differ only in length.
type segment struct {
	start Offset
	file  File
	ends  []int64 // of each record
	last  Meta
	// syncedRecords is how many records no power cut can take. The sync of the first
	// also makes the file's name durable.
	syncedRecords int
	failure       error // of a sync, after which the kernel may have dropped the pages
}

const recordHeadBytes = 8

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

const nameFormat = "%016x-%016x"

func nameOf(m Offset) string { return fmt.Sprintf(nameFormat, m.Epoch, uint64(m.Batch)) }

// Starts returns the first mark of each batch on a disk, in order.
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

func (s *segment) size() int64 { return s.offset(len(s.ends)) }

func (s *segment) offset(index int) int64 {
	if index == 0 {
		return 0
	}
	return s.ends[index-1]
}

func (s *segment) next() Offset { return Offset{s.start.Epoch, s.start.Batch, uint32(len(s.ends))} }

// load finds the whole records. A failed read is an error, since a short answer
// could lose a commit.
func (s *segment) load() error {
	for !s.last.Closes {
		record, err := s.readAt(s.size())
		if errors.Is(err, ErrDamaged) || errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		p, err := Decode(record)
		if err != nil || p.Offset() != s.next() {
			return nil
		}
		s.ends, s.last = append(s.ends, s.size()+recordHeadBytes+int64(len(record))), p.Meta
	}
	return nil
}

func (s *segment) readAt(offset int64) ([]byte, error) {
	var head [recordHeadBytes]byte
	if _, err := s.file.ReadAt(head[:], offset); err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(head[:])
	if size == 0 || size > MaxBytes {
		return nil, ErrDamaged
	}
	record := make([]byte, size)
	if _, err := s.file.ReadAt(record, offset+recordHeadBytes); err != nil {
		return nil, err
	}
	if crc32.Checksum(record, castagnoli) != binary.BigEndian.Uint32(head[4:]) {
		return nil, ErrDamaged
	}
	return record, nil
}

func (s *segment) append(h Meta, record []byte) error {
	b := binary.BigEndian.AppendUint32(make([]byte, 0, recordHeadBytes+len(record)), uint32(len(record)))
	b = append(binary.BigEndian.AppendUint32(b, crc32.Checksum(record, castagnoli)), record...)
	if _, err := s.file.WriteAt(b, s.size()); err != nil {
		return err
	}
	s.ends, s.last = append(s.ends, s.size()+int64(len(b))), h
	return nil
}
