package batch

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/crc"
)

// Restamp copies a batch, naming epoch as the leader that ships it. Only the header
// and the file's checksum change, so the size stays whichever release compressed
// the pages. The copy is completed only if the batch is sound. It needs no
// directory to spill in, and ignores the last argument.
func Restamp(w io.Writer, r io.Reader, epoch uint64, fence bool, _ string) (Info, error) {
	h, whole, err := PeekStream(r)
	if err != nil {
		return Info{}, err
	}
	if h.Foreign {
		return Info{}, fmt.Errorf("%w: Litestream wrote it", ErrChain)
	}
	h.Epoch, h.Fence = epoch, fence
	head, err := h.marshal()
	if err != nil {
		return Info{}, err
	}
	var oldHead [ltx.HeaderSize]byte
	if _, err := io.ReadFull(whole, oldHead[:]); err != nil {
		return Info{}, err
	}
	out := &holdingWriter{w: w, held: head[:]}
	source, err := NewReader(io.MultiReader(bytes.NewReader(oldHead[:]), io.TeeReader(whole, out)))
	if err != nil {
		return Info{}, err
	}
	info, err := source.Runs(false, func(Run) error { return nil })
	if err != nil {
		return Info{}, err
	}
	// A CRC is linear: a change to the header changes it in a way that the rest does not affect.
	difference := crc.Update(0, oldHead[:]) ^ crc.Update(0, head[:])
	fileCRC := crc.LengthOf(source.summedBytes).Join(difference, source.fileCRC)
	binary.BigEndian.PutUint64(out.held[len(out.held)-ltx.ChecksumSize:], uint64(ltx.ChecksumFlag)|fileCRC)
	return Info{Header: h, Post: info.Post}, writeAll(w, out.held)
}

// holdingWriter buffers small writes, and always keeps back the last bytes, so that the
// file's checksum can be replaced.
type holdingWriter struct {
	w    io.Writer
	held []byte
}

func (h *holdingWriter) Write(p []byte) (int, error) {
	h.held = append(h.held, p...)
	if n := len(h.held) - ltx.ChecksumSize; n >= chunkBytes {
		if err := writeAll(h.w, h.held[:n]); err != nil {
			return 0, err
		}
		h.held = append(h.held[:0], h.held[n:]...)
	}
	return len(p), nil
}
