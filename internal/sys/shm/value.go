package shm

import (
	"bytes"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"sync/atomic"
	"unsafe"
)

// Value holds one JSON value that one writer replaces and anyone reads, with no lock. The
// writer fills the slot that is not current and then raises version, so a writer that dies or
// stalls leaves the last value readable. Buffer is an array of bytes, whose size bounds the
// JSON.
type Value[Buffer any] struct {
	version atomic.Uint64
	slots   [2]struct {
		length, crc atomic.Uint32
		data        Buffer
	}
}

func bytesOf[Buffer any](buffer *Buffer) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(buffer)), unsafe.Sizeof(*buffer))
}

// Store replaces the value.
func (v *Value[Buffer]) Store(from any) error {
	data, err := json.Marshal(from)
	if err != nil {
		return err
	}
	slot := &v.slots[(v.version.Load()+1)%2]
	buffer := bytesOf(&slot.data)
	if len(data) > len(buffer) {
		return fmt.Errorf("a status of %d bytes is over the limit of %d", len(data), len(buffer))
	}
	copy(buffer, data)
	slot.length.Store(uint32(len(data)))
	slot.crc.Store(crc32.ChecksumIEEE(data))
	v.version.Add(1)
	return nil
}

// Load decodes the value, and reports whether there is one. It tries again if the CRC shows
// that the writer reused the slot during the read.
func (v *Value[Buffer]) Load(into any) bool {
	for range 1000 {
		version := v.version.Load()
		if version == 0 {
			return false
		}
		slot := &v.slots[version%2]
		buffer := bytesOf(&slot.data)
		data := bytes.Clone(buffer[:min(int(slot.length.Load()), len(buffer))])
		if crc32.ChecksumIEEE(data) == slot.crc.Load() {
			return json.Unmarshal(data, into) == nil
		}
	}
	return false
}
