// Package tail keeps the commits that have been streamed on the peer link and are not yet in
// the bucket. A leader cuts its open batch into records. Every node appends the records that
// it has made or received to a Log, and drops them once the bucket has their batch, so that
// the next leader can ship what the last one did not.
//
// Capture writes the leader's Log and applies a follower's. The node runs a Sender and a
// Receiver for each stream, and the shipper turns a Run of records into a batch after a
// failover. Nothing here starts a goroutine, so the simulation runs the same code.
//
// Log.mu, Receiver.mu, a file's syncing mutex and the Store's file lock are leaves: none is
// taken while another is held.
package tail

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

// Offset is a place in one leader's stream: just before record Index of a batch.
type Offset struct {
	Epoch uint64
	Batch batch.Number
	Index uint32
}

// Compare orders offsets by epoch, then by batch, then by index.
func (o Offset) Compare(other Offset) int {
	return cmp.Or(cmp.Compare(o.Epoch, other.Epoch), cmp.Compare(o.Batch, other.Batch), cmp.Compare(o.Index, other.Index))
}

// Progress is an offset, with the leader's count of commits up to it.
type Progress struct {
	Offset
	Serial uint64
}

// Meta describes a record. It is encoded field by field, so their order and sizes are fixed.
type Meta struct {
	// Info describes the batch as if it ended with this record, except that Pre is the
	// checksum before this record. In a closing record it describes the batch itself.
	batch.Info
	// Index counts the batch's records from 0.
	Index uint32
	// Closes marks the batch's last record, which has no pages.
	Closes bool
	// After is the position before the batch.
	After batch.Position
	// Hash is the Hash of the database's batch.Sum after the record.
	Hash uint64
}

// Offset is the place before the record.
func (meta Meta) Offset() Offset { return Offset{meta.Origin, meta.First, meta.Index} }

// End is the place after the record.
func (meta Meta) End() Progress {
	if meta.Closes {
		return Progress{Offset{meta.Origin, meta.First + 1, 0}, meta.Serial}
	}
	return Progress{Offset{meta.Origin, meta.First, meta.Index + 1}, meta.Serial}
}

// Sum is the database's sum after the record.
func (meta Meta) Sum() batch.Sum { return batch.Sum{CRC: meta.Post, Hash: meta.Hash} }

// Follows reports whether the record's batch begins at the position at, whichever epoch
// shipped the batch before that position.
func (meta Meta) Follows(at batch.Position) bool {
	at.Epoch = meta.After.Epoch
	return at == meta.After
}

// Record is one or more consecutive commits inside a batch.
type Record struct {
	Meta
	LTX []byte // the pages that the commits changed; empty if none did
}

const (
	formatVersion = 1
	// MaxPageBytes bounds the pages of one record. A larger change reaches followers through
	// the bucket.
	MaxPageBytes = 8 << 20
	// MaxBytes bounds an encoded record.
	MaxBytes = MaxPageBytes + MaxPageBytes/8
)

// metaBytes is the size of an encoded record without its LTX file.
var metaBytes = 1 + binary.Size(Meta{})

// ErrDamaged says that bytes are not a record.
var ErrDamaged = errors.New("damaged record of a batch")

// Encode returns the record as it is stored and sent:
//
//	format version (1) | the fields of Meta, big-endian | LTX file
func (record Record) Encode() []byte {
	b := append(make([]byte, 0, metaBytes+len(record.LTX)), formatVersion)
	b, _ = binary.Append(b, binary.BigEndian, &record.Meta) // cannot fail: Meta has a fixed size
	return append(b, record.LTX...)
}

// Decode reads a record, whose LTX shares b's memory. It does not check the pages.
func Decode(b []byte) (record Record, err error) {
	if len(b) < metaBytes || len(b) > MaxBytes || b[0] != formatVersion {
		return record, fmt.Errorf("%w: it has a wrong size or format", ErrDamaged)
	}
	if _, err := binary.Decode(b[1:], binary.BigEndian, &record.Meta); err != nil {
		return record, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	record.LTX = b[metaBytes:]
	if record.First != record.Last || record.First == 0 || record.After.Next != record.First ||
		record.Origin != record.After.Origin || record.PageSize != record.After.PageSize || (record.Closes && len(record.LTX) > 0) {
		return record, fmt.Errorf("%w: its header contradicts itself", ErrDamaged)
	}
	return record, nil
}

// Check is Decode for a record from a peer, and checks the pages too.
func Check(b []byte) (Record, error) {
	record, err := Decode(b)
	if err == nil {
		err = record.Pages(func(uint32, []byte) error { return nil })
	}
	return record, err
}

// Pages calls visit with each page. The checksum comes last, so the pages can be trusted only
// once Pages returns nil.
func (record Record) Pages(visit batch.PageFunc) error {
	if len(record.LTX) == 0 {
		return nil
	}
	r, err := batch.NewReader(bytes.NewReader(record.LTX))
	if err == nil && r.Header != record.Header {
		err = errors.New("its pages have another header")
	}
	var info batch.Info
	if err == nil {
		info, err = r.Pages(visit)
		if err != nil && !errors.Is(err, batch.ErrDamaged) {
			return err
		}
	}
	if err == nil && info != record.Info {
		err = errors.New("its pages give another checksum")
	}
	if err != nil {
		return fmt.Errorf("%w: %s", ErrDamaged, err.Error()) // not batch.ErrDamaged, which blames the bucket
	}
	return nil
}
