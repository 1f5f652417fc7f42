package wal

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// Verify checks that the WAL file holds all that the view's header publishes, as
// crash recovery would read it, and that the wal-index leads to the same frames.
func (v View) Verify() error {
	if v.Frame == 0 {
		return nil
	}
	b := v.db.frame
	if _, err := v.db.log.ReadAt(b[:fileHeaderBytes], 0); err != nil {
		return fmt.Errorf("read the WAL's header: %w", err)
	}
	if binary.BigEndian.Uint32(b)&^1 != magicLittleEndian || binary.BigEndian.Uint32(b[4:]) != indexVersion ||
		binary.BigEndian.Uint32(b[8:]) != v.PageSize || binary.BigEndian.Uint64(b[16:]) != v.Salt {
		return errors.New("the WAL's header is not the one that its index describes")
	}
	replay := Tx{head: v.Header}
	replay.head.sum = checksum(replay.order(), [2]uint32{}, b[:24])
	for frame := uint32(1); frame <= v.Frame; frame++ {
		if _, err := v.db.log.ReadAt(b, v.db.frameOffset(frame)); err != nil {
			return fmt.Errorf("read frame %d: %w", frame, err)
		}
		want := [frameHeaderBytes]byte(b)
		replay.chain(want[:], b[frameHeaderBytes:])
		if want != [frameHeaderBytes]byte(b) {
			return fmt.Errorf("frame %d has the wrong salt or checksum", frame)
		}
		if indexed, err := v.db.index.find(binary.BigEndian.Uint32(b), frame); err != nil {
			return err
		} else if indexed != frame {
			return fmt.Errorf("the wal-index does not lead to frame %d", frame)
		}
	}
	if replay.head.sum != v.sum || binary.BigEndian.Uint32(b[4:]) != v.PageCount {
		return fmt.Errorf("frame %d is not the commit that the wal-index publishes", v.Frame)
	}
	return nil
}
