package tables

import (
	"encoding/binary"
	"errors"
)

// ErrMalformed says that the pages are not those of a sound SQLite database.
var ErrMalformed = errors.New("the database is malformed")

// The first byte of a b-tree page; see https://sqlite.org/fileformat2.html#b_tree_pages.
const (
	indexInterior = 2
	tableInterior = 5
	indexLeaf     = 10
	tableLeaf     = 13
)

const fileHeaderBytes = 100

func isTreeKind(kind byte) bool {
	return kind == indexInterior || kind == tableInterior || kind == indexLeaf || kind == tableLeaf
}

// chain is the overflow pages of one cell.
type chain struct{ first, length uint32 }

// pointers holds the pages to which a b-tree page points.
type pointers struct {
	children []uint32
	chains   []chain
}

// cell is the part of a record that lies in its page, and where the rest is.
type cell struct {
	local []byte
	bytes uint64
	chain
}

func be16(b []byte) int    { return int(binary.BigEndian.Uint16(b)) }
func be32(b []byte) uint32 { return binary.BigEndian.Uint32(b) }

// varint returns a rest of nil if b is cut short.
func varint(b []byte) (value uint64, rest []byte) {
	for i, c := range b {
		if i == 8 {
			return value<<8 | uint64(c), b[i+1:]
		}
		value = value<<7 | uint64(c&0x7f)
		if c < 0x80 {
			return value, b[i+1:]
		}
	}
	return 0, nil
}

// parsePage reads a b-tree page without its reserved bytes. visit, if set, gets each record.
func parsePage(pgno uint32, page []byte, visit func(cell)) (l pointers, err error) {
	head := page
	if pgno == 1 {
		head = page[fileHeaderBytes:]
	}
	kind, count, cellOffsets := head[0], be16(head[3:]), head[8:]
	interior := kind == indexInterior || kind == tableInterior
	if interior {
		cellOffsets = head[12:]
	}
	if !isTreeKind(kind) || 2*count > len(cellOffsets) {
		return l, ErrMalformed
	}
	for i := range count {
		at := be16(cellOffsets[2*i:])
		if at+4 > len(page) {
			return l, ErrMalformed
		}
		body := page[at:]
		if interior {
			l.children, body = append(l.children, be32(body)), body[4:]
		}
		if kind == tableInterior {
			continue
		}
		c, err := parseCell(kind, body, uint64(len(page)))
		if err != nil {
			return l, err
		}
		if c.length > 0 {
			l.chains = append(l.chains, c.chain)
		}
		if visit != nil {
			visit(c)
		}
	}
	if interior {
		l.children = append(l.children, be32(head[8:]))
	}
	return l, nil
}

// parseCell splits a record between its page and overflow pages, by the file format's rules.
func parseCell(kind byte, body []byte, usable uint64) (c cell, err error) {
	maxLocal, minLocal := (usable-12)*64/255-23, (usable-12)*32/255-23
	c.bytes, body = varint(body)
	if kind == tableLeaf {
		_, body = varint(body)
		maxLocal = usable - 35
	}
	local, pointerBytes := c.bytes, uint64(0)
	if c.bytes > maxLocal {
		local, pointerBytes = minLocal+(c.bytes-minLocal)%(usable-4), 4
		if local > maxLocal {
			local = minLocal
		}
	}
	if body == nil || c.bytes > 1<<31 || local+pointerBytes > uint64(len(body)) {
		return c, ErrMalformed
	}
	c.local = body[:local]
	if pointerBytes > 0 {
		c.chain = chain{be32(body[local:]), uint32((c.bytes - local + usable - 5) / (usable - 4))}
	}
	return c, nil
}
