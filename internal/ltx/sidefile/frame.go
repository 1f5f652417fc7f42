package sidefile

import (
	"encoding/binary"
	"hash/crc32"
	"io"
)

const frameHeaderBytes = 8

// frame puts a payload's length and CRC before it.
func frame(payload []byte) []byte {
	b := binary.BigEndian.AppendUint32(make([]byte, 0, frameHeaderBytes+len(payload)), uint32(len(payload)))
	return append(binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(payload)), payload...)
}

// unframe reads a framed payload. It returns nil for one that is torn, damaged or
// longer than maxBytes.
func unframe(r io.Reader, maxBytes int64) []byte {
	var header [frameHeaderBytes]byte
	if _, err := io.ReadFull(r, header[:]); err != nil || int64(binary.BigEndian.Uint32(header[:])) > maxBytes {
		return nil
	}
	payload := make([]byte, binary.BigEndian.Uint32(header[:]))
	if _, err := io.ReadFull(r, payload); err != nil || crc32.ChecksumIEEE(payload) != binary.BigEndian.Uint32(header[4:]) {
		return nil
	}
	return payload
}
