// Package tail holds the commits that are on their way to the bucket, in the form
// in which they cross the peer link. A leader cuts its open batch into pieces. Every
// node keeps those that it has seen until the bucket has their batch, so that the
// next leader can ship them.
//
// Nothing here starts a goroutine, so a simulation can run it.
package tail

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

// Offset is a place in one leader's stream: before piece Index of a batch.
type Offset struct {
	Epoch uint64
	Batch batch.Number
	Index uint32
}

// Compare orders marks by epoch, and then by place.
func (m Offset) Compare(other Offset) int {
	return cmp.Or(cmp.Compare(m.Epoch, other.Epoch), cmp.Compare(m.Batch, other.Batch), cmp.Compare(m.Index, other.Index))
}

// Progress is a mark with the leader's count of commits there.
type Progress struct {
	Offset
	Serial uint64
}

// Meta describes a piece.
type Meta struct {
	// Info is what the batch would be if it ended here, but for Pre, which is the
	// checksum before this piece. In a closing piece it is the batch itself.
	batch.Info
	Index uint32
	// Closes marks the batch's last piece, which has no pages.
	Closes bool
	// After is the position before the batch.
	After batch.Position
	// Hash is the strong half of the database's batch.Sum afterwards.
	Hash uint64
}

// Offset is the place before the piece.
func (h Meta) Offset() Offset { return Offset{h.Origin, h.First, h.Index} }

// End is the place after it.
func (h Meta) End() Progress {
	if h.Closes {
		return Progress{Offset{h.Origin, h.First + 1, 0}, h.Serial}
	}
	return Progress{Offset{h.Origin, h.First, h.Index + 1}, h.Serial}
}

// Sum is the database's sum after the piece.
func (h Meta) Sum() batch.Sum { return batch.Sum{CRC: h.Post, Hash: h.Hash} }

// Follows reports whether the piece's batch begins at a position of the log,
// whichever epoch shipped the batch before.
func (h Meta) Follows(at batch.Position) bool {
	at.Epoch = h.After.Epoch
	return at == h.After
}

// Record is a run of commits inside a batch.
type Record struct {
	Meta
	LTX []byte // the pages that they changed, or nothing
}

const (
	formatVersion = 1
	// MaxPageBytes bounds the pages of one piece. A larger change goes by the bucket.
	MaxPageBytes = 8 << 20
	// MaxBytes bounds an encoded piece.
	MaxBytes = MaxPageBytes + MaxPageBytes/8
)

var headBytes = 1 + binary.Size(Meta{})

// ErrDamaged says that bytes are not a piece.
var ErrDamaged = errors.New("damaged piece of a batch")

// Encode returns the piece as it is stored and sent: the format's version in one
// byte, the fields of Head in big-endian order, and the LTX file.
func (p Record) Encode() []byte {
	b, _ := binary.Append(append(make([]byte, 0, headBytes+len(p.LTX)), formatVersion), binary.BigEndian, &p.Meta) // its size is fixed
	return append(b, p.LTX...)
}

// Decode reads a piece, which goes on referring to b. It does not check the pages.
func Decode(b []byte) (p Record, err error) {
	if len(b) < headBytes || len(b) > MaxBytes || b[0] != formatVersion {
		return p, fmt.Errorf("%w: it has a wrong size or format", ErrDamaged)
	}
	if _, err := binary.Decode(b[1:], binary.BigEndian, &p.Meta); err != nil {
		return p, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	p.LTX = b[headBytes:]
	if p.First != p.Last || p.First == 0 || p.After.Next != p.First || p.Origin != p.After.Origin || p.PageSize != p.After.PageSize ||
		(p.Closes && len(p.LTX) > 0) {
		return p, fmt.Errorf("%w: its header contradicts itself", ErrDamaged)
	}
	return p, nil
}

// Check is Decode for a piece from a peer, and checks the pages too.
func Check(b []byte) (Record, error) {
	p, err := Decode(b)
	if err == nil {
		err = p.Pages(func(uint32, []byte) error { return nil })
	}
	return p, err
}

// Pages hands each page to visit. They are not proven sound until it returns nil.
func (p Record) Pages(visit batch.PageFunc) error {
	if len(p.LTX) == 0 {
		return nil
	}
	r, err := batch.NewReader(bytes.NewReader(p.LTX))
	if err == nil && r.Header != p.Header {
		err = errors.New("its pages have another header")
	}
	var info batch.Info
	if err == nil {
		if info, err = r.Pages(visit); err != nil && !errors.Is(err, batch.ErrDamaged) {
			return err
		}
	}
	if err == nil && info != p.Info {
		err = errors.New("its pages give another checksum")
	}
	if err != nil {
		return fmt.Errorf("%w: %s", ErrDamaged, err.Error()) // not batch.ErrDamaged, which blames the bucket
	}
	return nil
}
