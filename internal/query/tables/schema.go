package tables

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"strings"
	"unicode/utf16"
)

// maxSchemaBytes bounds the records of sqlite_schema.
const maxSchemaBytes = 64 << 20

// table is a table or a view, with its indexes and triggers.
type table struct {
	root       uint32 // 0 for a view or a virtual table
	virtual    bool
	indexes    []uint32
	definition [sha256.Size]byte
}

type schema struct {
	tables map[string]*table
	pages  []uint32 // the pages that hold sqlite_schema
}

type schemaRow struct {
	kind, name, table, sql string
	root                   uint32
}

func (r *reader) schema() (schema, error) {
	s := schema{tables: map[string]*table{}, pages: []uint32{1}}
	var rows []schemaRow
	var total uint64
	for queue := []uint32{1}; len(queue) > 0; queue = queue[1:] {
		page, err := r.read(queue[0])
		if err != nil {
			return s, err
		}
		var cells []cell
		l, err := parsePage(queue[0], bytes.Clone(page), func(c cell) { cells = append(cells, c) })
		if err != nil || len(s.pages) > int(r.PageCount) {
			return s, ErrMalformed
		}
		queue, s.pages = append(queue, l.children...), append(s.pages, l.children...)
		for _, c := range cells {
			total += c.bytes
			if total > maxSchemaBytes {
				return s, fmt.Errorf("the schema is over the limit of %d MiB", maxSchemaBytes>>20)
			}
			record, pgno := bytes.Clone(c.local), c.first
			for range c.length {
				if page, err = r.read(pgno); err != nil {
					return s, err
				}
				record, s.pages, pgno = append(record, page[4:]...), append(s.pages, pgno), be32(page)
			}
			row, err := parseRow(record[:c.bytes], r.encoding)
			if err != nil {
				return s, err
			}
			rows = append(rows, row)
		}
	}
	s.add(rows)
	return s, nil
}

func (s *schema) add(rows []schemaRow) {
	// A trigger names its table in whatever case it was written with.
	byFolded := map[string]*table{}
	for _, row := range rows {
		if row.kind == "table" || row.kind == "view" {
			t := &table{root: row.root, virtual: row.kind == "table" && row.root == 0}
			s.tables[row.name], byFolded[fold(row.name)] = t, t
		}
	}
	for _, row := range rows {
		t := byFolded[fold(row.table)]
		if t == nil {
			continue
		}
		if row.kind == "index" {
			t.indexes = append(t.indexes, row.root)
		}
		for i, b := range sha256.Sum256([]byte(row.name + "\x00" + row.sql)) {
			t.definition[i] ^= b // VACUUM reorders the rows
		}
	}
}

// fold ignores case as SQLite does: in ASCII only.
func fold(name string) string {
	return strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r + 'a' - 'A'
		}
		return r
	}, name)
}

// parseRow reads a record; see https://sqlite.org/fileformat2.html#record_format.
func parseRow(record []byte, encoding uint32) (schemaRow, error) {
	headerBytes, types := varint(record)
	if headerBytes > uint64(len(record)) {
		return schemaRow{}, ErrMalformed
	}
	var fields [5][]byte
	body := record[headerBytes:]
	for i := range fields {
		var serial uint64
		serial, types = varint(types)
		size := (serial - 12) / 2
		if serial < 12 {
			size = [12]uint64{0, 1, 2, 3, 4, 6, 8, 8}[serial]
		}
		if types == nil || size > uint64(len(body)) {
			return schemaRow{}, ErrMalformed
		}
		fields[i], body = body[:size], body[size:]
	}
	row := schemaRow{kind: text(fields[0], encoding), name: text(fields[1], encoding), table: text(fields[2], encoding), sql: string(fields[4])}
	for _, b := range fields[3] {
		row.root = row.root<<8 | uint32(b)
	}
	return row, nil
}

func text(b []byte, encoding uint32) string {
	var order binary.ByteOrder
	switch encoding {
	case 2:
		order = binary.LittleEndian
	case 3:
		order = binary.BigEndian
	default:
		return string(b)
	}
	units := make([]uint16, len(b)/2)
	for i := range units {
		units[i] = order.Uint16(b[2*i:])
	}
	return string(utf16.Decode(units))
}
