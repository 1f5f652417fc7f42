package tables

import (
	"errors"
	"math"
)

// Image is a database at one moment.
type Image struct {
	PageSize, PageCount uint32
	Read                func(pgno uint32, page []byte) error
}

// pageCache holds what has been parsed. An entry follows from the bytes of its page alone,
// so it stays true until that page is written, wherever the page then belongs.
type pageCache struct {
	usable   int // bytes of a page, without the reserved ones
	pointers map[uint32]pointers
	bare     Set               // b-tree pages with no pointers
	next     []uint32          // by page, for overflow pages; 0 if unknown
	trunks   map[uint32]*trunk // of the freelist
}

type trunk struct {
	next   uint32
	leaves []uint32
}

func (m *pageCache) forget(pgno uint32) {
	delete(m.pointers, pgno)
	delete(m.trunks, pgno)
	m.bare.take(pgno)
	if int(pgno) < len(m.next) {
		m.next[pgno] = 0
	}
}

var errTooCostly = errors.New("too many pages to read")

// reader parses the pages of one image.
type reader struct {
	Image
	*pageCache
	page []byte
	// readsLeft is how many more pages may be read before errTooCostly.
	readsLeft int

	firstTrunk, cookie, encoding uint32
	autoVacuum                   bool
}

// newReader reads https://sqlite.org/fileformat2.html#the_database_header.
func newReader(image Image, m *pageCache) (*reader, error) {
	const minUsableBytes = 480
	r := &reader{Image: image, pageCache: m, page: make([]byte, image.PageSize), readsLeft: math.MaxInt}
	if err := image.Read(1, r.page); err != nil {
		return nil, err
	}
	if len(r.page) < minUsableBytes || len(r.page)-int(r.page[20]) < minUsableBytes {
		return nil, ErrMalformed
	}
	if usable := len(r.page) - int(r.page[20]); usable != m.usable {
		*m = pageCache{usable: usable, pointers: map[uint32]pointers{}, trunks: map[uint32]*trunk{}}
	}
	r.firstTrunk, r.cookie, r.autoVacuum, r.encoding = be32(r.page[32:]), be32(r.page[40:]), be32(r.page[52:]) != 0, be32(r.page[56:])
	return r, nil
}

// read returns a page that is valid until the next call.
func (r *reader) read(pgno uint32) ([]byte, error) {
	if pgno == 0 || pgno > r.PageCount {
		return nil, ErrMalformed
	}
	r.readsLeft--
	if r.readsLeft < 0 {
		return nil, errTooCostly
	}
	return r.page[:r.usable], r.Read(pgno, r.page)
}

func (r *reader) pointersOf(pgno uint32) (pointers, error) {
	if r.bare.has(pgno) {
		return pointers{}, nil
	}
	if l, known := r.pointers[pgno]; known {
		return l, nil
	}
	page, err := r.read(pgno)
	if err != nil {
		return pointers{}, err
	}
	l, err := parsePage(pgno, page, nil)
	if err == nil && len(l.children)+len(l.chains) == 0 {
		r.bare.Add(pgno)
	} else if err == nil {
		r.pointers[pgno] = l
	}
	return l, err
}

func (r *reader) nextOf(pgno uint32) (uint32, error) {
	if int(pgno) < len(r.next) && r.next[pgno] != 0 {
		return r.next[pgno], nil
	}
	page, err := r.read(pgno)
	if err != nil {
		return 0, err
	}
	if short := int(pgno) + 1 - len(r.next); short > 0 {
		r.next = append(r.next, make([]uint32, short)...)
	}
	r.next[pgno] = be32(page)
	return r.next[pgno], nil
}

func (r *reader) trunkAt(pgno uint32) (*trunk, error) {
	if t := r.trunks[pgno]; t != nil {
		return t, nil
	}
	page, err := r.read(pgno)
	if err != nil {
		return nil, err
	}
	t, count := &trunk{next: be32(page)}, be32(page[4:])
	if count > uint32(len(page)/4-2) {
		return nil, ErrMalformed
	}
	for i := range count {
		t.leaves = append(t.leaves, be32(page[8+4*i:]))
	}
	r.trunks[pgno] = t
	return t, nil
}

// isPointerMap follows https://sqlite.org/fileformat2.html#pointer_map_or_ptrmap_pages.
func (r *reader) isPointerMap(pgno uint32) bool {
	if !r.autoVacuum || pgno < 2 {
		return false
	}
	span := uint32(r.usable/5 + 1)
	at := (pgno-2)/span*span + 2
	if lockPage := 1<<30/r.PageSize + 1; at == lockPage {
		at++
	}
	return pgno == at
}
