package sim

import (
	"io"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/position"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/restore"
	"github.com/walrust-go/walrust/shipper"
)

// file stands for capture.File. It runs the real position.Tracker, and models only the
// pages and the WAL. Each method is atomic, as under the real lock, and its caller may be
// paused before it.
type file struct {
	n *node
	*disk
	tracker *position.Tracker
	state   capture.State // as the tracker last published it
	// pageSums stands for the checksums of all the pages: it names the content that
	// the tracker expects the file to have.
	pageSums ltx.Checksum
	records  *tail.Log // nil without a peer link
	// replacement is the rescued content that waits to be adopted.
	replacement *commit
}

var _ shipper.File = (*file)(nil)

// openFile stands for capture.Open.
func openFile(n *node) *file {
	f := &file{n: n, disk: n.disk}
	if n.w.linked {
		f.records = f.tails.open()
	}
	config := position.Config{MaxUnshipped: 1, Tail: f.records, Changed: f.changed}
	f.tracker = position.NewTracker(n.db, config, f.identity, sideFiles{f}, f.disk)
	facts := f.tracker.BeginOpen()
	facts.NotBySQLite, facts.Swapped, facts.AdoptReplacement = f.swapped, f.swapped, true
	f.swapped = false
	if !f.HasWAL() {
		f.wal = []version{{end: n.w.newWAL()}}
	}
	compare, _ := f.tracker.Load(facts, f.HasWAL()) // the model's side files fail only in persist
	if compare {
		f.compare(facts)
	}
	f.tracker.EndOpen()
	if f.tracker.DirtyPages() != nil {
		n.w.reach("record recognized")
	}
	return f
}

// compare gathers the facts of a node whose journal has been lost. So the WAL explains
// every page that differs, unless it has restarted.
func (f *file) compare(facts *position.Facts) {
	v, saved := f.current(), facts.State
	facts.File, facts.Sum = v.header(), batch.Sum{CRC: v.content.checksum()}
	facts.Chain = sidefile.ChainAt(saved.Cursor, saved.SealedCommits)
	facts.Explained = facts.File.Salt == saved.Cursor.Salt
	verdict, _ := f.tracker.Compare(facts)
	switch verdict {
	case position.Unproven, position.Tampered:
		return
	case position.Streamed:
		f.pageSums = v.content.checksum()
	case position.NewCommits, position.OutsideWrite:
		var walCommits uint64
		if verdict == position.NewCommits {
			walCommits = uint64(v.end.frame) // each commit is one frame
			if facts.Chain.Reaches(v.end.wal()) {
				walCommits -= uint64(facts.Chain.Frame)
			}
		}
		f.n.w.reach("commits left from the last run")
		f.cut(f.tracker.RecoverSerial(facts, verdict, walCommits), f.n.db.Commits.Load())
	}
	f.tracker.Resume(v.end.wal(), 0)
}

func (f *file) changed(s capture.State) {
	f.state = s
	if w := f.n.w; w.tracing {
		w.logf("%s: holds %s, tracking %d, before batch %d (epoch %d), spooled %d, unconfirmed %t",
			f.n.id, f.current().content, s.Tracking, s.Shipped.Next, s.Shipped.Epoch, s.Spooled, s.Unconfirmed)
	}
}

// reached notes and traces a step of rejoining.
func (f *file) reached(step string) {
	f.n.w.reach(step)
	f.n.w.logf("%s: %s", f.n.id, step)
}

// allSealed reports whether the file has nothing that it has yet to seal or ship.
func (f *file) allSealed() bool { return f.tracker.AtRest(f.current().end.wal()) }

// sum is the checksum that the file's position says it has.
func (f *file) sum() ltx.Checksum {
	if f.state.Ahead.Epoch != 0 && f.state.Spooled == 0 {
		return f.pageSums
	}
	return f.state.Sealed.Checksum
}

func (f *file) State() capture.State {
	f.n.w.preempt()
	return f.tracker.State()
}

func (f *file) Bind(id string) error {
	f.n.w.preempt()
	return f.tracker.Bind(id)
}

func (f *file) RecordEpoch(epoch uint64) error {
	f.n.w.preempt()
	return f.tracker.RecordEpoch(epoch)
}

func (f *file) SetGate(epoch uint64) {
	f.n.w.preempt()
	if epoch != 0 {
		f.tracker.BeginLeading(epoch)
	}
	f.tracker.SetGate(epoch)
	f.n.w.gateSet(f.n)
}

func (f *file) Seal() error {
	f.n.w.preempt()
	f.seal()
	return nil
}

func (f *file) seal() {
	end, commits := f.current().end.wal(), f.n.db.Commits.Load()
	if f.tracker.Known() && f.HasWAL() && f.tracker.NeedsSeal(end, commits) {
		f.tracker.StreamBeforeSeal(end, commits, f.cutRecord)
		f.cut(commits, commits)
	}
}

func (f *file) cut(serial, commits uint64) {
	v := f.current()
	info := batch.Info{Header: f.tracker.NextHeader(v.header(), serial, f.n.clock.Now().UnixMilli()), Post: v.content.checksum()}
	cut := position.Cut{Batch: sidefile.Spooled{Info: info}, Unchanged: info.Post == f.pageSums, End: v.end.wal(), Commits: commits}
	f.pageSums = info.Post
	f.tracker.Sealed(cut)
}

// restartWAL checkpoints. The WAL then either counts its salt on, or draws a new one.
func (f *file) restartWAL() {
	if w := f.n.w; w.chance(0.5) {
		f.checkpoint(cursor{salt: f.current().end.salt + 1})
	} else {
		f.checkpoint(w.newWAL())
		f.floor = max(f.floor, sidefile.Floor(f.n.db.Batches.Load()))
	}
}

func (f *file) SendFirst(epoch uint64, fence bool, send func(*io.SectionReader) error) error {
	w := f.n.w
	w.preempt()
	first, err := f.tracker.FirstSpooled()
	if err != nil {
		return err
	}
	if w.chance(w.spoolFaults) {
		f.reached("spool lost")
		f.cache = nil
		_ = f.tracker.LoseSpool()
		return errDisk
	}
	first.Epoch, first.Fence = epoch, fence
	return send(store.Bytes(encode(first.Info)))
}

func (f *file) Shipped(info batch.Info) error {
	f.n.w.preempt()
	return f.tracker.Shipped(info)
}

func (f *file) Confirm() {
	f.n.w.preempt()
	f.tracker.Confirm()
	f.n.stepWaiters()
}

func (f *file) Apply(r io.Reader) error {
	info, err := decode(r)
	if err != nil {
		return err
	}
	f.n.w.preempt()
	needed, err := f.tracker.Admit(info.Header)
	if !needed {
		return err
	}
	if !f.allSealed() {
		return capture.ErrUnsealed
	}
	f.apply(info.Post)
	f.tracker.AppliedBatch(info, f.current().end.wal(), nil)
	return nil
}

// apply writes the pages of a batch or record, unless the checksums say that the file has them.
func (f *file) apply(post ltx.Checksum) {
	if post != f.pageSums {
		f.replace(post)
	}
}

// replace writes the content with the given checksum, as one WAL transaction.
func (f *file) replace(sum ltx.Checksum) {
	content := f.n.w.content(sum)
	f.n.w.checkNothingDropped(f.n, f.current().content, content)
	f.write(content)
	f.pageSums = sum
}

func (f *file) Checksum() (ltx.Checksum, error) {
	f.n.w.preempt()
	if v := f.current(); f.tracker.Known() {
		f.seal()
	} else {
		f.pageSums = v.content.checksum()
		f.tracker.Scanned(v.end.wal())
	}
	return f.pageSums, nil
}

func (f *file) LineageOf(head batch.Info) capture.Lineage { return f.tracker.LineageOf(head) }

func (f *file) Recovered(fence batch.Info) (bool, error) {
	f.n.w.preempt()
	found, err := f.tracker.Recovered(fence)
	if found {
		f.reached("spool recovered by a successor")
	}
	return found, err
}

func (f *file) AcceptOutsideWrite() {
	f.reached("outside write accepted")
	f.tracker.AcceptOutsideWrite()
}

func (f *file) Adopt() error {
	f.reached("adopt")
	f.floor, f.pageSums = 0, 0
	err := f.tracker.Restart(batch.Position{}, wal.Cursor{}, 0)
	f.seal()
	return err
}

func (f *file) Reposition(id string, replay func(restore.Target) error) (bool, error) {
	var m image
	if err := replay(&m); err != nil {
		return false, err
	}
	f.n.w.preempt()
	if f.pageSums != m.at.Checksum {
		return false, nil
	}
	moved, err := f.tracker.Reposition(id, m.at, 0)
	if moved {
		f.reached("reposition")
	}
	return moved, err
}

func (f *file) Rebuild(remedy capture.Remedy, replay func(restore.Target) error) error {
	var m image
	if err := replay(&m); err != nil {
		return err
	}
	f.n.w.preempt()
	if remedy == capture.Rebase && f.LineageOf(m.head) == capture.Holding {
		return f.rebase(m.head)
	}
	return f.overwrite(remedy, m.head)
}

func (f *file) rebase(head batch.Info) error {
	f.reached("rebase")
	if err := f.tracker.LowerFloor(head); err != nil {
		return err
	}
	f.pageSums = head.Post
	commits, err := f.tracker.Rebase(head, 0)
	if err == nil {
		f.cut(head.Serial, commits)
	}
	return err
}

func (f *file) overwrite(remedy capture.Remedy, head batch.Info) error {
	w, old, step := f.n.w, f.current(), "overwrite"
	f.floor = 0
	mustRescue := f.HasWAL() && f.tracker.MustRescue(remedy, old.header(), head.Header)
	if mustRescue {
		if f.state.Ahead.Epoch != 0 {
			w.reach("follower rewound")
		}
		w.checkRescueIsNeeded(f)
		if err := w.persist(func() { rescue(old.content) }); err != nil {
			return err
		}
		step = "rescue"
	}
	f.reached(step)
	f.tracker.Rewind(mustRescue)
	f.replace(head.Post)
	if err := f.tracker.Overwritten(head.Position(), f.current().end.wal(), 0); err != nil {
		return err
	}
	if mustRescue && remedy == capture.RescueToAdopt {
		f.replacement = old.content
		f.tracker.AwaitAdoption(head.Post)
	}
	f.restartWAL()
	f.seal()
	return nil
}

// rescue marks the commits of content as saved in a rescued copy.
func rescue(content *commit) {
	for c := content; c != nil && !c.rescued; c = c.parent {
		c.rescued = true
	}
}
