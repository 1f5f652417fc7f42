// Package wal reads and appends to a live SQLite write-ahead log, by the
// protocol in https://sqlite.org/walformat.html.
//
// The wal-index is a run of 32 KiB segments in shared memory:
//
//	segment 0:  header ×2 (96 B) | checkpoint info (40 B) | 4062 page numbers | 8192 hash slots
//	segment n:                                              4096 page numbers | 8192 hash slots
//
// Package capture uses it to read a leader's commits and to apply the log on a follower.
// It has no mutex: it takes SQLite's own wal-index locks, through a Handle.
package wal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"
	"unsafe"
)

// Memory maps the wal-index.
type Memory interface {
	// Segment maps one segment, and creates it if extend is set.
	Segment(n int, extend bool) ([]byte, error)
}

// SegmentBytes is the size of one segment of the wal-index.
const SegmentBytes = 32 << 10

const (
	indexVersion     = 3007000
	indexHeaderBytes = 48
	indexPrefixWords = 34 // the headers and the checkpoint info
	segmentFrames    = 4096
	hashSlots        = 8192
)

// The fields of the checkpoint info.
const (
	backfillOffset          = 96
	readMarkOffset          = 100
	backfillAttemptedOffset = 128
)

// ErrHeaderUnreadable says that the wal-index header is being written, or that its
// writer died and SQLite has to recover it.
var ErrHeaderUnreadable = errors.New("the wal-index header is not readable")

// Cursor is a place in the WAL. The salt changes each time the WAL restarts.
type Cursor struct {
	Salt  uint64
	Frame uint32
}

// Salt1 is the half of the salt that rises by one at each restart.
func (c Cursor) Salt1() uint32 { return uint32(c.Salt >> 32) }

// maxRestarts is how far a salt may have risen and still count as the same WAL.
// A new WAL's random salt falls in that range once in 65,536 times.
const maxRestarts = 1 << 16

// Passed reports whether the database at c holds every commit up to the given
// frame of the same WAL. A later restart proves that too, since only a WAL that is fully
// checkpointed restarts.
func (c Cursor) Passed(salt1, frame uint32) bool {
	restarts := c.Salt1() - salt1
	return c.Salt != 0 && salt1 != 0 && restarts < maxRestarts && (restarts > 0 || c.Frame >= frame)
}

// Header is the wal-index header: what the last commit published.
type Header struct {
	Cursor
	PageSize  uint32 // 0 while the WAL has never held a frame
	PageCount uint32 // 0 likewise
	change    uint32
	bigEndian bool // the byte order of the frame checksums
	sum       [2]uint32
}

// Index is a view of the wal-index.
type Index struct {
	memory   Memory
	segments [][]byte
}

// NewIndex returns a view that maps segments as it needs them.
func NewIndex(memory Memory) *Index { return &Index{memory: memory} }

func (x *Index) segment(n int, extend bool) ([]byte, error) {
	for len(x.segments) <= n {
		b, err := x.memory.Segment(len(x.segments), extend)
		if err != nil {
			return nil, fmt.Errorf("map the wal-index: %w", err)
		}
		x.segments = append(x.segments, b)
	}
	return x.segments[n], nil
}

func word(segment []byte, offset int) *atomic.Uint32 {
	return (*atomic.Uint32)(unsafe.Pointer(&segment[offset]))
}

var native = binary.NativeEndian

// Header returns the published header, or ErrHeaderUnreadable.
func (x *Index) Header() (Header, error) {
	first, err := x.segment(0, false)
	if err != nil {
		return Header{}, err
	}
	var both [2 * indexHeaderBytes]byte
	for i := 0; i < len(both); i += 4 {
		native.PutUint32(both[i:], word(first, i).Load())
	}
	b := both[:indexHeaderBytes]
	sum := checksum(native, [2]uint32{}, b[:40])
	if string(b) != string(both[indexHeaderBytes:]) || b[12] == 0 ||
		sum != [2]uint32{native.Uint32(b[40:]), native.Uint32(b[44:])} {
		return Header{}, ErrHeaderUnreadable
	}
	if version := native.Uint32(b); version != indexVersion {
		return Header{}, fmt.Errorf("the wal-index has version %d, and walrust knows only %d", version, indexVersion)
	}
	size := uint32(native.Uint16(b[14:]))
	return Header{
		Cursor:    Cursor{Salt: binary.BigEndian.Uint64(b[32:]), Frame: native.Uint32(b[16:])},
		PageSize:  size&0xfe00 | size&1<<16,
		PageCount: native.Uint32(b[20:]),
		change:    native.Uint32(b[8:]),
		bigEndian: b[13] != 0,
		sum:       [2]uint32{native.Uint32(b[24:]), native.Uint32(b[28:])},
	}, nil
}

// publish shows h to readers. Readers start with the first copy, so that is written last.
func (x *Index) publish(h Header) {
	var b [indexHeaderBytes]byte
	native.PutUint32(b[0:], indexVersion)
	native.PutUint32(b[8:], h.change)
	b[12] = 1
	if h.bigEndian {
		b[13] = 1
	}
	native.PutUint16(b[14:], uint16(h.PageSize&0xff00|h.PageSize>>16))
	native.PutUint32(b[16:], h.Frame)
	native.PutUint32(b[20:], h.PageCount)
	native.PutUint32(b[24:], h.sum[0])
	native.PutUint32(b[28:], h.sum[1])
	binary.BigEndian.PutUint64(b[32:], h.Salt)
	sum := checksum(native, [2]uint32{}, b[:40])
	native.PutUint32(b[40:], sum[0])
	native.PutUint32(b[44:], sum[1])
	for _, base := range []int{indexHeaderBytes, 0} {
		for i := 0; i < len(b); i += 4 {
			word(x.segments[0], base+i).Store(native.Uint32(b[i:]))
		}
	}
}

// table is the part of one segment that indexes frames base+1 and up.
type table struct {
	base  uint32
	pgnos []uint32
	slots []uint16 // 0 for empty, else one more than an index into pgnos
}

func (x *Index) tableOf(frame uint32, extend bool) (table, error) {
	n := int((uint64(frame) + indexPrefixWords - 1) / segmentFrames)
	b, err := x.segment(n, extend)
	if err != nil {
		return table{}, err
	}
	t := table{
		pgnos: unsafe.Slice((*uint32)(unsafe.Pointer(&b[0])), segmentFrames),
		slots: unsafe.Slice((*uint16)(unsafe.Pointer(&b[4*segmentFrames])), hashSlots),
	}
	if n == 0 {
		t.pgnos = t.pgnos[indexPrefixWords:]
	} else {
		t.base = uint32(n)*segmentFrames - indexPrefixWords
	}
	return t, nil
}

func firstSlot(pgno uint32) uint32 { return pgno * 383 % hashSlots }

// EachPgno visits the page number of each frame after from, up to and including to.
func (x *Index) EachPgno(from, to uint32, visit func(pgno uint32)) error {
	for from < to {
		t, err := x.tableOf(from+1, false)
		if err != nil {
			return err
		}
		end := min(to-t.base, uint32(len(t.pgnos)))
		for _, pgno := range t.pgnos[from-t.base : end] {
			visit(pgno)
		}
		from = t.base + end
	}
	return nil
}

// find returns the newest frame up to last that holds a page, or 0.
func (x *Index) find(pgno, last uint32) (uint32, error) {
	for last > 0 {
		t, err := x.tableOf(last, false)
		if err != nil {
			return 0, err
		}
		var found uint32
		for slot, probes := firstSlot(pgno), 0; probes < hashSlots; slot, probes = (slot+1)%hashSlots, probes+1 {
			entry := uint32(t.slots[slot])
			if entry == 0 {
				break
			}
			if t.base+entry <= last && t.pgnos[entry-1] == pgno {
				found = max(found, t.base+entry)
			}
		}
		if found != 0 {
			return found, nil
		}
		last = t.base
	}
	return 0, nil
}

// add indexes a frame. The first frame of a transaction or of a segment clears
// what a rolled-back transaction or an earlier WAL left from there on.
func (x *Index) add(frame, pgno uint32, startsTransaction bool) error {
	t, err := x.tableOf(frame, true)
	if err != nil {
		return err
	}
	entry := frame - t.base
	if entry == 1 || startsTransaction {
		for i, held := range t.slots {
			if uint32(held) >= entry {
				t.slots[i] = 0
			}
		}
		clear(t.pgnos[entry-1:])
	}
	slot := firstSlot(pgno)
	for probes := 0; t.slots[slot] != 0; slot, probes = (slot+1)%hashSlots, probes+1 {
		if probes == hashSlots {
			return errors.New("the wal-index hash table is damaged")
		}
	}
	t.pgnos[entry-1], t.slots[slot] = pgno, uint16(entry)
	return nil
}

// checksum continues SQLite's WAL checksum over b, a multiple of 8 bytes long.
func checksum(order binary.ByteOrder, sum [2]uint32, b []byte) [2]uint32 {
	for ; len(b) >= 8; b = b[8:] {
		sum[0] += order.Uint32(b) + sum[1]
		sum[1] += order.Uint32(b[4:]) + sum[0]
	}
	return sum
}
