// Package dbpage reads and edits the inside of SQLite's pages, by
// https://sqlite.org/fileformat.html. Rejoining and rollbacks call it. It does no I/O, and has no locks.
package dbpage

import "encoding/binary"

// HeaderBytes is the size of the database's header, at the start of the first page.
const HeaderBytes = 100

const (
	magic               = "SQLite format 3\x00"
	pageSizeOffset      = 16
	writeVersionOffset  = 18
	readVersionOffset   = 19
	reservedOffset      = 20
	changeCounterOffset = 24
	schemaCookieOffset  = 40
	schemaFormatOffset  = 44
	encodingOffset      = 56
	validForOffset      = 92

	versionWAL = 2
)

// Header is the start of a database's first page, of at least HeaderBytes.
type Header []byte

func (h Header) number(offset int) uint32 { return binary.BigEndian.Uint32(h[offset:]) }

// Readable reports whether the header is SQLite's, and in the clear. SQLCipher can leave
// just its first bytes so, which is enough for SQLite to open the file.
func (h Header) Readable() bool {
	const newestSchemaFormat, lastEncoding = 4, 3
	return string(h[:len(magic)]) == magic && h.number(schemaFormatOffset) <= newestSchemaFormat && h.number(encodingOffset) <= lastEncoding
}

// PageSize is the size of each page, in bytes.
func (h Header) PageSize() uint32 {
	return uint32(h[pageSizeOffset])<<8 | uint32(h[pageSizeOffset+1])<<16 // the value 1 means 65,536
}

// InWALMode reports whether the database uses a WAL, and not a rollback journal.
func (h Header) InWALMode() bool { return h[readVersionOffset] == versionWAL }

// ChangeCounter is a number that SQLite raises whenever it writes the first page. A backup of
// the database starts again from 1.
func (h Header) ChangeCounter() uint32 { return h.number(changeCounterOffset) }

// Succeed edits h so that its database can be the commit after previous, whatever history it
// comes from. The schema cookie passes both databases' own, or an open connection could take its
// cached schema for the new one. The change counter does too, since a lower one marks an old copy.
func (h Header) Succeed(previous Header) {
	pageCountValid := h.number(validForOffset) == h.ChangeCounter()
	for _, offset := range []int{changeCounterOffset, schemaCookieOffset} {
		binary.BigEndian.PutUint32(h[offset:], max(h.number(offset), previous.number(offset))+1)
	}
	if pageCountValid {
		binary.BigEndian.PutUint32(h[validForOffset:], h.ChangeCounter())
	}
	h[writeVersionOffset], h[readVersionOffset] = versionWAL, versionWAL
}
