package remote

import (
	"bytes"
	"encoding/binary"
	"testing"

	"github.com/pierrec/lz4/v4"
	"github.com/superfly/ltx"
)

// bothFrames returns content as page 7, in an LZ4 block and in the older LZ4 frame.
func bothFrames(t testing.TB, content []byte) [2][]byte {
	block := make([]byte, lz4.CompressBlockBound(len(content)))
	n, err := lz4.CompressBlock(content, block, nil)
	if err != nil {
		t.Fatal(err)
	}
	old := bytes.NewBufferString("\x00\x00\x00\x07\x00\x00")
	w := lz4.NewWriter(old)
	if err := w.Apply(lz4.BlockSizeOption(lz4.Block64Kb)); err != nil {
		t.Fatal(err)
	}
	if _, err := w.Write(content); err != nil || w.Close() != nil {
		t.Fatal(err)
	}
	return [2][]byte{append(binary.BigEndian.AppendUint32([]byte("\x00\x00\x00\x07\x00\x01"), uint32(n)), block[:n]...), old.Bytes()}
}

func TestAFrameMustHoldExactlyItsPage(t *testing.T) {
	for _, size := range []int{pageSize, pageSize - 4, pageSize + 4, 1 << 20} {
		content := bytes.Repeat([]byte("page"), size/4)
		for format, frame := range bothFrames(t, content) {
			page := make([]byte, pageSize)
			if err := decodeFrame(frame, 7, page); (err == nil) != (size == pageSize) || (err == nil && !bytes.Equal(page, content)) {
				t.Errorf("format %d with %d bytes: %v", format, size, err)
			}
			if decodeFrame(frame, 8, page) == nil {
				t.Errorf("format %d: page 7 passed for page 8", format)
			}
		}
	}
}

func FuzzFrame(f *testing.F) {
	for _, frame := range bothFrames(f, bytes.Repeat([]byte("page"), pageSize/4)) {
		f.Add(frame)
		f.Add(frame[:len(frame)-3])
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		page := make([]byte, pageSize)
		if decodeFrame(frame, 7, page) != nil {
			return
		}
		if _, want, err := ltx.DecodePageData(frame); err != nil || !bytes.Equal(page, want) {
			t.Fatalf("accepted a frame that package ltx reads otherwise: %v", err)
		}
	})
}
