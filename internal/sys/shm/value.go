package shm

import (
	"bytes"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"sync/atomic"
	"unsafe"
)

// Value holds one JSON value that one writer replaces and anyone reads. It has
// two slots, so a writer that dies or stalls leaves the last value readable.
// Room is an array of bytes.
type Value[Room any] struct {
	version atomic.Uint64
	slots   [2]struct {
		length, crc atomic.Uint32
		data        Room
	}
}

func bytesOf[Room any](room *Room) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(room)), unsafe.Sizeof(*room))
}

// Store replaces the value.
func (n *Value[Room]) Store(v any) error {
	data, err := json.Marshal(v)
	if err != nil {
		return err
	}
	slot := &n.slots[(n.version.Load()+1)%2]
	room := bytesOf(&slot.data)
	if len(data) > len(room) {
		return fmt.Errorf("a status of %d bytes is over the limit of %d", len(data), len(room))
	}
	copy(room, data)
	slot.length.Store(uint32(len(data)))
	slot.crc.Store(crc32.ChecksumIEEE(data))
	n.version.Add(1)
	return nil
}

// Load reads the value into v, and reports whether there is one.
func (n *Value[Room]) Load(v any) bool {
	for range 1000 {
		version := n.version.Load()
		if version == 0 {
			return false
		}
		slot := &n.slots[version%2]
		room := bytesOf(&slot.data)
		data := bytes.Clone(room[:min(int(slot.length.Load()), len(room))])
		if crc32.ChecksumIEEE(data) == slot.crc.Load() {
			return json.Unmarshal(data, v) == nil
		}
	}
	return false
}
