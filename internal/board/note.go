package board

import (
	"encoding/json"
	"fmt"
	"hash/crc32"
	"sync/atomic"
)

const noteBytes = 8 << 10

// Note holds one JSON value that one writer replaces and anyone reads. It has
// two slots, so a writer that dies or stalls leaves the last value readable.
type Note struct {
	version atomic.Uint64
	slots   [2]struct {
		length, crc atomic.Uint32
		data        [noteBytes]byte
	}
}

// Store replaces the value.
func (n *Note) Store(v any) error {
	data, err := json.Marshal(v)
	if err != nil {
		return err
	}
	if len(data) > noteBytes {
		return fmt.Errorf("a status of %d bytes is over the limit of %d", len(data), noteBytes)
	}
	slot := &n.slots[(n.version.Load()+1)%2]
	copy(slot.data[:], data)
	slot.length.Store(uint32(len(data)))
	slot.crc.Store(crc32.ChecksumIEEE(data))
	n.version.Add(1)
	return nil
}

// Load reads the value into v, and reports whether there is one.
func (n *Note) Load(v any) bool {
	for range 1000 {
		version := n.version.Load()
		if version == 0 {
			return false
		}
		slot := &n.slots[version%2]
		data := append([]byte(nil), slot.data[:min(slot.length.Load(), noteBytes)]...)
		if crc32.ChecksumIEEE(data) == slot.crc.Load() {
			return json.Unmarshal(data, v) == nil
		}
	}
	return false
}
