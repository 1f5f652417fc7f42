package dbpage

import (
	"bytes"
	"encoding/binary"
)

// cellKind says what a cell of a b-tree's leaf holds.
type cellKind int

const (
	tableRow   cellKind = iota
	indexEntry          // or a row of a table WITHOUT ROWID
	definition          // a row of sqlite_schema
	cellKinds
)

const (
	indexLeaf       = 0x0a
	tableLeaf       = 0x0d
	leafHeaderBytes = 8
)

// eachCell visits the cells of a page that is a b-tree's leaf, with the part of each that stays
// the same when SQLite moves it to another page. It follows no pointer out of the page, and skips
// what does not parse, so any bytes will do. usable is the page's size without its reserved bytes.
func eachCell(pgno uint32, page []byte, usable int, visit func(cellKind, []byte)) {
	leaf := page
	if pgno == 1 {
		leaf = page[HeaderBytes:]
	}
	if leaf[0] != tableLeaf && leaf[0] != indexLeaf {
		return
	}
	pointers := leaf[leafHeaderBytes:]
	for i := range min(int(binary.BigEndian.Uint16(leaf[3:])), len(pointers)/2) {
		offset := min(int(binary.BigEndian.Uint16(pointers[2*i:])), len(page))
		if kind, content := parseCell(page[offset:], leaf[0] == tableLeaf, usable); content != nil {
			visit(kind, content)
		}
	}
}

func parseCell(cell []byte, inTable bool, usable int) (cellKind, []byte) {
	size, payload := varint(cell)
	kind, maxLocal := indexEntry, (usable-12)*64/255-23
	if inTable {
		_, payload = varint(payload) // the rowid
		kind, maxLocal = tableRow, usable-35
	}
	if size > uint64(maxLocal) {
		size = uint64((usable-12)*32/255 - 23) // the least that SQLite keeps out of overflow pages
	}
	if size == 0 || size > uint64(len(payload)) {
		return kind, nil
	}
	if sql := definedBy(payload[:size]); inTable && sql != nil {
		return definition, sql
	}
	return kind, cell[:len(cell)-len(payload)+int(size)]
}

// definedBy returns the SQL of a record that looks like a row of sqlite_schema, or nil. That
// leaves out its root page, which a VACUUM changes. An automatic index has its name instead.
func definedBy(record []byte) []byte {
	headerBytes, types := varint(record)
	if headerBytes > uint64(len(record)) {
		return nil
	}
	var sizes [5]uint64 // of type, name, tbl_name, rootpage and sql
	for i := range sizes {
		sizes[i], types = varint(types)
		if sizes[i] >= 12 { // text; a small integer's serial type is its size
			sizes[i] = (sizes[i] - 12) / 2
		} else if sizes[i] > 4 {
			sizes[i] = 0
		}
	}
	body := record[headerBytes:]
	if len(types) != len(body) {
		return nil
	}
	next := func(size uint64) (column []byte) {
		size = min(size, uint64(len(body)))
		column, body = body[:size], body[size:]
		return column
	}
	objectType, name, _, _, sql := next(sizes[0]), next(sizes[1]), next(sizes[2]), next(sizes[3]), next(sizes[4])
	switch {
	case bytes.HasPrefix(sql, []byte("CREATE ")):
		return sql
	case string(objectType) == "index" && bytes.HasPrefix(name, []byte("sqlite_autoindex_")):
		return name
	}
	return nil
}

// varint reads SQLite's variable-length integer from the start of b.
func varint(b []byte) (value uint64, rest []byte) {
	const lastByte = 8 // gives all of its bits
	for i, c := range b {
		if i == lastByte {
			return value<<8 | uint64(c), b[i+1:]
		}
		value = value<<7 | uint64(c&0x7f)
		if c < 0x80 {
			return value, b[i+1:]
		}
	}
	return 0, nil
}
