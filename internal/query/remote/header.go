package remote

import "encoding/binary"

// Offsets in the first page; see https://sqlite.org/fileformat2.html#the_database_header.
const (
	writeVersionAt = 18
	readVersionAt  = 19
	counterAt      = 24
	pageCountAt    = 28
	cookieAt       = 40
	validForAt     = 92
)

// header rewrites the database header that one connection sees.
//
// The database was written in WAL mode, which would send SQLite looking for a WAL, and
// in which commits leave the change counter alone. So the header claims a rollback journal.
// SQLite then keeps its cached pages until the change counter changes, and its parsed
// schema until the schema cookie does.
type header struct {
	counter    uint32
	cookieBias uint32 // added to the stored schema cookie
	lastCookie uint32 // as SQLite last saw it
	unrelated  bool   // the state may give an old cookie to a new schema
}

// move records a change of state, so that SQLite drops what it has cached.
func (h *header) move(from, to *state) {
	if from == nil || (from.sameContent(to) && (from.lineage == to.lineage || (to.id != "" && to.id == from.id))) {
		return
	}
	h.counter++
	h.unrelated = h.unrelated || from.lineage != to.lineage
}

// rewrite edits the first page in place.
func (h *header) rewrite(page []byte, pageCount uint32) {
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
