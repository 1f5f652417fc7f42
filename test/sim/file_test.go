package sim

import (
	"io"
	"slices"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/restore"
	"github.com/walrust-go/walrust/shipper"
)

// file models capture.File, method for method. Each is atomic, as under the real
// one's lock, and its caller may be paused before it.
type file struct {
	n *node
	*disk
	saved
	place capture.Tracking

	found           cursor
	trusted, inHand bool
	unfenced        bool

	pieces    *tail.Log // nil without a link
	streaming bool
	open      *openBatch
	closed    []batch.Info
	blind     bool // it is ahead, by pages that it does not know
}

var _ shipper.File = (*file)(nil)

// openFile models capture.Open. warm says that the node's board has lived on.
func openFile(n *node, warm bool) *file {
	f := &file{n: n, disk: n.disk, unfenced: n.db.PositionVerified.Load() == 0}
	if n.w.linked {
		f.pieces = f.shelf.open()
	}
	v, known := f.current(), len(f.cache) > 0
	if known {
		f.saved = f.cache[len(f.cache)-1]
	}
	if v.content != nil {
		f.found, f.trusted = v.end, true
	}
	switch {
	case v.content == nil:
		f.saved = saved{commits: n.db.Commits.Load()}
		f.wal, f.floor = []version{{end: n.w.newWAL()}}, 0
	case f.logID == "":
		f.saved, f.place = saved{}, capture.Foreign
	case known && warm:
		f.blind = f.ahead.Epoch != 0 && !f.recognize()
	case known && v.content.checksum() == f.sum():
		f.cursor, f.commits = v.end, n.db.Commits.Load()
		f.blind = f.ahead.Epoch != 0 && !f.recognize()
	case known && f.recognize():
		f.cursor, f.commits = v.end, n.db.Commits.Load()
	case !known || !v.end.passed(f.cursor.salt, f.cursor.frame):
		f.saved, f.place, f.cache = saved{shipped: f.shipped, commits: n.db.Commits.Load()}, capture.PositionLost, nil
	default:
		// Across a restart of the WAL, nothing explains the pages that differ.
		f.doubtful = f.doubtful || (v.end.salt != f.cursor.salt && f.sealed.Next > 0 && len(f.tail) == 0)
		f.cut(max(f.commits+uint64(v.end.frame-min(f.cursor.frame, v.end.frame)), f.sealed.Serial), n.db.Commits.Load())
	}
	if f.place != capture.PositionKnown {
		n.db.Gate.Store(0)
		n.db.PositionVerified.Store(0)
	}
	f.changed("opened")
	return f
}

func (f *file) changed(how string) {
	if f.place == capture.PositionKnown {
		f.cache = append(f.cache, f.saved)
		if f.pieces != nil && !f.unconfirmed {
			f.pieces.Trim(f.shipped)
		}
	}
	f.n.db.Sealed.Store(f.commits)
	if w := f.n.w; w.tracing {
		w.logf("%s: %s: holds %s, place %d, before batch %d (epoch %d), tail %d",
			f.n.id, how, f.current().content, f.place, f.shipped.Next, f.shipped.Epoch, len(f.tail))
	}
}

func (f *file) origin() uint64 {
	if f.shipped.Next == 0 && len(f.epochs) > 0 {
		return f.epochs[len(f.epochs)-1]
	}
	if slices.Contains(f.epochs, f.shipped.Epoch) {
		return f.shipped.Epoch
	}
	return 0
}

func (f *file) State() capture.State {
	f.n.w.preempt()
	s := capture.State{ID: f.logID, Tracking: f.place, Shipped: f.shipped, Sealed: f.sealed, Spooled: len(f.tail),
		WALSalt: f.cursor.salt, WALFrame: f.cursor.frame, LedLast: f.origin() != 0, OutsideWrite: f.doubtful, Unconfirmed: f.unconfirmed}
	if s.Spooled > 0 {
		s.FirstSpooled = f.tail[0]
	}
	return s
}

func (f *file) Bind(id string) error {
	f.n.w.preempt()
	if f.logID == id && f.place != capture.Foreign {
		return nil
	}
	was := f.logID
	if err := f.n.w.persist(func() { f.logID, f.epochs = id, nil }); err != nil {
		f.logID = was
		return err
	}
	if f.place == capture.Foreign {
		f.place = capture.PositionLost
	}
	f.changed("bound")
	return nil
}

func (f *file) RecordEpoch(epoch uint64) error {
	f.n.w.preempt()
	if slices.Contains(f.epochs, epoch) {
		return nil
	}
	return f.n.w.persist(func() {
		f.epochs = append(slices.DeleteFunc(f.epochs, func(e uint64) bool { return e < f.shipped.Epoch }), epoch)
	})
}

func (f *file) SetGate(epoch uint64) {
	f.n.w.preempt()
	db := f.n.db
	if epoch != 0 && f.sealed.Origin == epoch && f.sealed.Serial > f.commits {
		skipped := f.sealed.Serial - f.commits
		db.Commits.Add(skipped)
		db.Durable.Add(skipped)
		f.commits += skipped
		f.changed("continued its count")
	}
	if epoch != 0 && f.unfenced {
		f.unfenced = false
		db.PositionVerified.Store(1)
	}
	db.Gate.Store(epoch)
	f.n.w.gateSet(f.n)
}

func (f *file) Seal() error {
	f.n.w.preempt()
	f.seal()
	return nil
}

func (f *file) seal() {
	v, commits := f.current(), f.n.db.Commits.Load()
	if f.place == capture.PositionKnown && v.content != nil && (v.end != f.cursor || commits != f.commits || f.sealed.Next == 0 || f.open != nil) {
		f.piece()
		f.cut(commits, commits)
	}
}

func (f *file) cut(serial, commits uint64) {
	at, v, epoch := f.sealed, f.current(), max(f.origin(), f.shipped.Epoch)
	info := batch.Info{Post: v.content.checksum(), Header: batch.Header{
		First: at.Next, Last: at.Next, PageSize: pageSize, PageCount: pageCount, UnixMilli: f.n.clock.Now().UnixMilli(),
		Pre: at.Checksum, Epoch: epoch, Origin: epoch, Serial: serial, WALSalt: v.end.salt, WALFrame: v.end.frame}}
	if info.Post != f.sum() || commits != f.commits || f.open != nil {
		f.tail, f.sealed = append(slices.Clip(f.tail), info), info.Position()
		f.closeBatch(at, info)
	}
	f.cursor, f.commits = v.end, commits
	f.changed("sealed")
}

func (f *file) SendFirst(epoch uint64, fence bool, send func(*io.SectionReader) error) error {
	w := f.n.w
	w.preempt()
	if w.chance(w.spoolFaults) {
		w.note("spool lost")
		f.found, f.trusted, f.inHand = f.current().end, true, f.n.db.PositionVerified.Load() != 0
		f.n.db.Gate.Store(0)
		f.n.db.PositionVerified.Store(0)
		f.place, f.sealed, f.tail, f.cache, f.open = capture.PositionLost, batch.Position{}, nil, nil, nil
		f.changed("lost its spool")
		return errDisk
	}
	info := f.tail[0]
	info.Epoch, info.Fence = epoch, fence
	return send(store.Bytes(encode(info)))
}

func (f *file) Shipped(info batch.Info) error {
	f.n.w.preempt()
	f.shipped, f.unconfirmed, f.tail = info.Position(), true, f.tail[1:]
	if len(f.tail) == 0 {
		f.sealed = f.shipped
	}
	f.changed("shipped")
	return nil
}

func (f *file) Confirm() {
	f.n.w.preempt()
	db := f.n.db
	if len(f.tail) == 0 {
		db.Durable.Store(max(db.Durable.Load(), f.commits))
	} else if db.Gate.Load() != 0 && f.shipped.Origin == db.Gate.Load() {
		db.Durable.Store(max(db.Durable.Load(), f.shipped.Serial))
	}
	f.unfenced = f.unfenced && f.origin() != 0
	if !f.unfenced {
		db.PositionVerified.Store(1)
	}
	f.trusted, f.inHand = false, false
	if f.unconfirmed {
		f.unconfirmed = false
		f.changed("confirmed")
	}
	f.n.acknowledge()
}

func (f *file) Apply(r io.Reader) error {
	info, err := decode(r)
	if err != nil {
		return err
	}
	f.n.w.preempt()
	if f.place != capture.PositionKnown || f.current().content == nil || len(f.tail) > 0 {
		return capture.ErrUnsealed
	}
	if info.Last < f.shipped.Next && f.pieces != nil {
		return nil
	}
	if err := f.shipped.Joins(info.Header); err != nil {
		return err
	}
	if len(f.closed) > 0 && f.closed[0].SameCommits(info) {
		f.pass(info)
		return nil
	}
	if !f.ahead.Within(info.Header) || f.blind {
		return capture.ErrAhead
	}
	if !f.allSealed() {
		return capture.ErrUnsealed
	}
	if info.Post != f.sum() {
		f.replace(f.n.w.content(info.Post))
	}
	f.shipped, f.sealed, f.cursor = info.Position(), info.Position(), f.current().end
	f.level()
	f.changed("applied")
	return nil
}

func (f *file) allSealed() bool {
	return len(f.tail) == 0 && f.current().end == f.cursor && f.n.db.Commits.Load() == f.commits
}

func (f *file) replace(content *commit) {
	f.n.w.checkNothingDropped(f.n, f.current().content, content)
	f.write(content)
}

func (f *file) Checksum() (ltx.Checksum, error) {
	f.n.w.preempt()
	f.seal()
	if f.place != capture.PositionKnown {
		f.cursor = f.current().end
	}
	return f.current().content.checksum(), nil
}

func (f *file) Reposition(id string, replay func(restore.Target) error) (bool, error) {
	var m image
	if err := replay(&m); err != nil || f.current().content.checksum() != m.at.Checksum {
		return false, err
	}
	if err := f.Bind(id); err != nil {
		return false, err
	}
	f.floor = 0
	if f.n.db.Commits.Load() > f.n.db.Durable.Load() {
		f.n.rewind()
	}
	f.restart(m.at, f.cursor, "relink")
	return true, nil
}

func (f *file) restart(at batch.Position, end cursor, how string) {
	f.saved = saved{shipped: at, sealed: at, cursor: end, commits: f.commits}
	f.place, f.trusted, f.inHand = capture.PositionKnown, false, false
	f.open = nil
	f.level()
	f.n.w.note(how)
	f.changed(how)
}

func (f *file) AcceptOutsideWrite() {
	f.doubtful = false
	f.n.w.note("trust")
	f.changed("trusted")
}

func (f *file) Adopt() error {
	f.floor = 0
	f.restart(batch.Position{}, cursor{}, "adopt")
	f.seal()
	return nil
}

func (f *file) LineageOf(head batch.Info) capture.Lineage {
	holdsHead := f.inHand || f.found.passed(head.WALSalt, head.WALFrame) || f.floorHolds(head)
	switch salt, frame := batch.NoWAL(); {
	case head.WALSalt == salt && head.WALFrame == frame:
	case f.trusted && holdsHead && slices.Contains(f.epochs, head.Epoch):
		return capture.Holding
	case f.trusted && f.found.passed(head.WALSalt, 0):
		return capture.Related
	}
	return capture.Unknown
}

func (f *file) floorHolds(head batch.Info) bool {
	return f.floor > 0 && (head.Last < f.floor || head.WALFrame == 0)
}

// settle empties the WAL, which then either counts its salt on or draws a new one.
func (f *file) settle() {
	if w := f.n.w; w.chance(0.5) {
		f.checkpoint(cursor{salt: f.current().end.salt + 1})
	} else {
		f.checkpoint(w.newWAL())
		f.floor = max(f.floor, f.sealed.Next)
	}
}

func (f *file) Rebuild(remedy capture.Remedy, replay func(restore.Target) error) error {
	var m image
	if err := replay(&m); err != nil {
		return err
	}
	w := f.n.w
	w.preempt()
	if remedy == capture.Rebase && f.LineageOf(m.head) == capture.Holding {
		if f.floorHolds(m.head) {
			f.floor = m.at.Next
		}
		f.restart(m.at, cursor{}, "rebase")
		f.cut(m.head.Serial, f.commits)
		return nil
	}
	f.floor = 0
	old, how := f.current().content, "overwrite"
	diverged := old != nil && (remedy != capture.Overwrite || f.place != capture.PositionKnown || !f.allSealed() || !f.ahead.Within(m.head.Header))
	if diverged {
		if f.ahead.Epoch != 0 {
			w.note("follower rewound")
		}
		w.checkRescueIsNeeded(f)
		if err := w.persist(func() { rescue(old) }); err != nil {
			return err
		}
		how = "rescue"
	}
	if diverged || f.n.db.Commits.Load() > f.n.db.Durable.Load() {
		f.n.rewind()
	}
	f.replace(w.content(m.at.Checksum))
	f.commits = f.n.db.Commits.Load()
	f.restart(m.at, f.current().end, how)
	f.settle()
	f.seal()
	return nil
}

func rescue(content *commit) {
	for c := content; c != nil && !c.rescued; c = c.parent {
		c.rescued = true
	}
}
