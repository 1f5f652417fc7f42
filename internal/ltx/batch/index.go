package batch

import (
	"fmt"
	"io"
	"os"

	"github.com/walrust-go/walrust/internal/sys/durable"
)

// heldIndexBytes bounds the index in memory. It is enough for about 100,000 pages.
const heldIndexBytes = 1 << 20

// pageIndex collects the records of an index, which goes after the pages.
type pageIndex struct {
	spillDir     string // "" to hold any index in memory
	held         []byte
	spill        *os.File // an unlinked file with the records that come before held
	spilledBytes int64
}

func (x *pageIndex) add(pgno uint32, offset int64, size int) error {
	x.held = appendIndexRecord(x.held, pgno, offset, size)
	if len(x.held) < heldIndexBytes || x.spillDir == "" {
		return nil
	}
	if err := x.moveToDisk(); err != nil {
		return fmt.Errorf("set the page index aside: %w", err)
	}
	return nil
}

func (x *pageIndex) moveToDisk() (err error) {
	if x.spill == nil {
		if x.spill, err = durable.Scratch(x.spillDir); err != nil {
			return err
		}
	}
	_, err = x.spill.Write(x.held)
	x.spilledBytes, x.held = x.spilledBytes+int64(len(x.held)), x.held[:0]
	return err
}

// eachSpilled hands the records that are on disk to use, one buffer at a time.
func (x *pageIndex) eachSpilled(use func([]byte) error) error {
	buffer := make([]byte, min(x.spilledBytes, chunkBytes))
	for offset := int64(0); offset < x.spilledBytes; offset += chunkBytes {
		buffered := buffer[:min(x.spilledBytes-offset, chunkBytes)]
		if _, err := io.ReadFull(io.NewSectionReader(x.spill, offset, chunkBytes), buffered); err != nil {
			return fmt.Errorf("read the page index back: %w", err)
		}
		if err := use(buffered); err != nil {
			return err
		}
	}
	return nil
}

func (x *pageIndex) close() {
	if x.spill != nil {
		_ = x.spill.Close() // scratch
	}
}
