// Package batch is the unit of the log: the pages that a run of commits
// changed, as one LTX version 3 file. docs/format.md gives the layout.
//
// It owns the codec, the checksums of pages, and the rule by which one batch continues
// from another. Capture, the shipper, restores and remote reads call it. It has no locks.
package batch

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/superfly/ltx"
)

// Number counts a database's batches from 0, the first snapshot.
type Number uint64

// Span is how many TXIDs a batch owns.
const Span = 1 << 20

// MinTXID is the first TXID that the batch owns.
func (n Number) MinTXID() ltx.TXID { return ltx.TXID(n*Span + 1) }

// MaxTXID is the last TXID that the batch owns.
func (n Number) MaxTXID() ltx.TXID { return ltx.TXID((n + 1) * Span) }

// Range returns the batches that own exactly the TXIDs from low to high.
func Range(low, high ltx.TXID) (first, last Number, ok bool) {
	return Number((low - 1) / Span), Number((high - 1) / Span), low%Span == 1 && high%Span == 0 && low < high
}

var (
	// ErrDamaged says that a file's bytes are not a whole, valid batch.
	ErrDamaged = errors.New("damaged LTX file")
	// ErrChain says that a valid batch does not continue from a position.
	ErrChain = errors.New("the batch belongs to another history")
)

// Header describes a batch, or a run of batches merged into one file.
type Header struct {
	First, Last Number
	PageSize    uint32
	PageCount   uint32 // the size of the database afterwards
	UnixMilli   int64
	Pre         ltx.Checksum // of the database before; 0 in a snapshot

	// Epoch is the leader that put the batch in the log, and Origin the one that
	// made its commits. They differ when a restarted node ships its spool.
	Epoch, Origin uint64
	// Serial is Origin's count of commits when the batch was cut.
	Serial uint64
	// WALSalt and WALFrame say where in Origin's WAL the batch was cut.
	WALSalt, WALFrame uint32
	// Fence says that the file is the first of its epoch, or has merged one that is.
	// Batch 0 is a fence although this is false.
	Fence bool

	// Foreign marks a file that Litestream wrote. It has no database checksums and
	// no epochs, and each of its TXIDs counts as one batch.
	Foreign bool
}

// Time is when the batch was cut.
func (h Header) Time() time.Time { return time.UnixMilli(h.UnixMilli).UTC() }

// After reports whether the batch may hold a commit made after t.
func (h Header) After(t time.Time) bool { return h.UnixMilli > t.UnixMilli() }

// Stamp rounds t up for UnixMilli, so that no batch is older than its commits.
func Stamp(t time.Time) int64 { return t.Add(time.Millisecond - 1).UnixMilli() }

// NoWAL returns the WALSalt and WALFrame of a batch that was not cut from the WAL of
// the node that shipped it, and so proves nothing about that node's file.
func NoWAL() (salt, frame uint32) { return 0, 1 }

// TXID is the last TXID in the file.
func (h Header) TXID() uint64 {
	if h.Foreign {
		return uint64(h.Last) + 1
	}
	return uint64(h.Last.MaxTXID())
}

// Info is a header with the checksum of the database afterwards.
type Info struct {
	Header
	Post ltx.Checksum
}

// SameCommits reports whether two files hold the same batch, whichever epoch
// shipped each.
func (i Info) SameCommits(other Info) bool {
	i.Epoch, i.Fence = other.Epoch, other.Fence
	return i == other
}

// Position returns the place in the log just after the batch.
func (i Info) Position() Position {
	return Position{Next: i.Last + 1, Checksum: i.Post, PageSize: i.PageSize, PageCount: i.PageCount,
		Epoch: i.Epoch, Origin: i.Origin, Serial: i.Serial}
}

// Position is a place between batches. The zero value is before the first.
type Position struct {
	Next                  Number
	Checksum              ltx.Checksum
	PageSize, PageCount   uint32
	Epoch, Origin, Serial uint64 // of the batch before
}

// TXID is the last TXID before the position.
func (p Position) TXID() uint64 { return uint64(p.Next) * Span }

// Accepts returns ErrChain unless h starts at the position.
func (p Position) Accepts(h Header) error {
	if h.Foreign || h.First != p.Next || h.Pre != p.Checksum || h.Epoch < p.Epoch || (p.Next > 0 && h.PageSize != p.PageSize) {
		return fmt.Errorf("%w: batch %d of epoch %d expects checksum %s, but the database is before batch %d, in epoch %d, at %s",
			ErrChain, h.First, h.Epoch, h.Pre, p.Next, p.Epoch, p.Checksum)
	}
	return nil
}

// Joins is Accepts for a restore, where a merged file may also begin before the
// position. Only the checksum afterwards can then prove that it continues.
func (p Position) Joins(h Header) error {
	overlaps := h.First <= p.Next && p.Next <= h.Last && (p.Next == 0 || h.PageSize == p.PageSize)
	if overlaps && h.Foreign == (p.Checksum == 0) && (h.Foreign || h.First < p.Next) {
		return nil
	}
	return p.Accepts(h)
}

const (
	walHeaderBytes   = 32
	frameHeaderBytes = 24
	fenceBit         = 1 << 31 // of WALSalt2
)

// LTX returns the header as the file holds it.
func (h Header) LTX() ltx.Header {
	epochsLate := uint32(h.Epoch - h.Origin)
	if h.Fence {
		epochsLate |= fenceBit
	}
	return ltx.Header{
		Version: ltx.Version, PageSize: h.PageSize, Commit: h.PageCount,
		MinTXID: h.First.MinTXID(), MaxTXID: h.Last.MaxTXID(),
		Timestamp: h.UnixMilli, PreApplyChecksum: h.Pre, NodeID: h.Epoch,
		WALOffset: walHeaderBytes + int64(h.WALFrame)*int64(frameHeaderBytes+h.PageSize),
		WALSalt1:  h.WALSalt,
		WALSalt2:  epochsLate,
		WALSize:   int64(h.Serial),
	}
}

func fromLTX(h ltx.Header) (Header, error) {
	if err := h.Validate(); err != nil {
		return Header{}, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	if h.NoChecksum() && h.Commit > 0 {
		return Header{First: Number(h.MinTXID - 1), Last: Number(h.MaxTXID - 1), PageSize: h.PageSize, PageCount: h.Commit,
			UnixMilli: h.Timestamp, Foreign: true}, nil
	}
	first, last, ok := Range(h.MinTXID, h.MaxTXID)
	epochsLate := uint64(h.WALSalt2 &^ fenceBit)
	if !ok || h.Commit == 0 || h.WALOffset < walHeaderBytes || epochsLate > h.NodeID {
		return Header{}, fmt.Errorf("%w: its header is not one that walrust writes", ErrDamaged)
	}
	return Header{
		First: first, Last: last, PageSize: h.PageSize, PageCount: h.Commit,
		UnixMilli: h.Timestamp, Pre: h.PreApplyChecksum,
		Epoch: h.NodeID, Origin: h.NodeID - epochsLate, Serial: uint64(h.WALSize),
		Fence: h.WALSalt2&fenceBit != 0, WALSalt: h.WALSalt1,
		WALFrame: uint32((h.WALOffset - walHeaderBytes) / int64(frameHeaderBytes+h.PageSize)),
	}, nil
}

// Peek reads a batch's description from the two ends of its file. It does not
// check the bytes between them.
func Peek(head, end []byte) (Info, error) {
	if len(head) < ltx.HeaderSize || len(end) < ltx.TrailerSize {
		return Info{}, fmt.Errorf("%w: it is cut short", ErrDamaged)
	}
	var header ltx.Header
	var trailer ltx.Trailer
	if err := errors.Join(header.UnmarshalBinary(head), trailer.UnmarshalBinary(end[len(end)-ltx.TrailerSize:])); err != nil {
		return Info{}, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	h, err := fromLTX(header)
	return Info{Header: h, Post: trailer.PostApplyChecksum}, err
}

// PeekStream reads a file's header, and returns a reader of the whole file.
func PeekStream(r io.Reader) (Header, io.Reader, error) {
	head, err := io.ReadAll(io.LimitReader(r, ltx.HeaderSize))
	if err != nil {
		return Header{}, nil, err
	}
	info, err := Peek(head, head)
	return info.Header, io.MultiReader(bytes.NewReader(head), r), err
}
