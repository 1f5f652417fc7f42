package outside

import (
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
)

// maxUnsealedRestarts bounds the journal in an outage. Past it, the next seal compares every page.
const maxUnsealedRestarts = 1000

// notes keeps the journal for writers without the shim, which restart the WAL and tell nobody.
//
// It keeps a hold on the WAL, under which a restart can take only frames that are noted. So
// when the salt changes, the noted pages are all that the old WAL had. Any break in the hold
// discards the notes. The journal then has a gap, and the next seal compares every page.
type notes struct {
	journal sidefile.Journal
	commits func() uint64 // the control block's Commits

	db       *wal.DB // that has the hold, or nil
	begun    bool    // end is of a WAL that was seen under this hold
	end      wal.Cursor
	pages    sidefile.PageSet // of the frames up to end
	restarts int              // journaled since the last seal
}

// holding reports whether db has been held without a break since the notes began.
func (n *notes) holding(db *wal.DB) bool { return db != nil && n.db == db && db.Held() }

// hold begins a hold on db, unless there is one. It can fail to, with no error.
func (n *notes) hold(db *wal.DB) error {
	if n.holding(db) {
		return nil
	}
	n.release()
	if _, err := db.Header(); err != nil {
		return err
	}
	n.db = db
	return db.BlockRestart(wal.NoLimit)
}

func (n *notes) release() {
	if n.db != nil {
		n.db.Release()
	}
	n.db, n.begun, n.pages = nil, false, sidefile.PageSet{}
}

// note brings the notes up to h, which was read under the hold or under a pin that overlaps it.
func (n *notes) note(h wal.Header) error {
	if !n.begun || h.Salt != n.end.Salt {
		if n.begun && n.restarts < maxUnsealedRestarts {
			n.restarts++
			_ = n.journal.Append(n.end, h.Salt, n.commits(), &n.pages) // a lost entry is a gap
		}
		n.begun, n.end, n.pages = true, wal.Cursor{Salt: h.Salt}, sidefile.PageSet{}
	}
	if err := n.db.EachPgno(n.end.Frame, h.Frame, n.pages.Add); err != nil {
		return err
	}
	n.end = h.Cursor
	return nil
}

// allowRestart notes the rest of the WAL, and lets it restart.
func (n *notes) allowRestart() error { return n.db.AllowRestart(n.note) }
