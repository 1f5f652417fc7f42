package remote

import "encoding/binary"

// Places in the first page; see https://sqlite.org/fileformat2.html#the_database_header.
const (
	writeVersionAt = 18
	readVersionAt  = 19
	counterAt      = 24
	pageCountAt    = 28
	cookieAt       = 40
	validForAt     = 92
)

// header is how one connection is shown the first page.
//
// The database was written in WAL mode, which would send SQLite looking for a WAL, and
// in which commits leave the change counter alone. Shown a rollback journal instead,
// SQLite keeps its cached pages for as long as that counter stays, and its parsed
// schema for as long as the cookie does.
type header struct {
	counter    uint32
	cookieBias uint32
	lastCookie uint32 // as shown
	unrelated  bool   // the state may give an old cookie to a new schema
}

func (h *header) move(from, to *state) {
	if from == nil || (from.holdsSame(to) && (from.lineage == to.lineage || (to.id != "" && to.id == from.id))) {
		return
	}
	h.counter++
	h.unrelated = h.unrelated || from.lineage != to.lineage
}

func (h *header) present(page []byte, pageCount uint32) {
	cookie := binary.BigEndian.Uint32(page[cookieAt:])
	if h.unrelated && cookie+h.cookieBias <= h.lastCookie {
		h.cookieBias = h.lastCookie + 1 - cookie
	}
	h.lastCookie, h.unrelated = cookie+h.cookieBias, false

	page[writeVersionAt], page[readVersionAt] = 1, 1
	binary.BigEndian.PutUint32(page[counterAt:], h.counter)
	binary.BigEndian.PutUint32(page[validForAt:], h.counter)
	binary.BigEndian.PutUint32(page[pageCountAt:], pageCount)
	binary.BigEndian.PutUint32(page[cookieAt:], h.lastCookie)
}
