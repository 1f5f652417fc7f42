package sim

import (
	"io"
	"slices"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

// swapFile stops the node, and puts a backup in the place of its database. The node's side files
// may be those of an old snapshot of its volume, of which the operator knows nothing.
func (w *world) swapFile(n *node) {
	d := n.disk
	if len(d.cache) == 0 || !d.HasWAL() || !d.current().content.logged {
		return
	}
	kept := pick(&w.scheduler, len(d.cache), 1+w.rand.IntN(len(d.cache)))
	saved := d.cache[kept-1].state
	if saved.Shipped.Next == 0 {
		return
	}
	w.takeDown(n)
	d.cache = slices.Clone(d.cache[:kept])
	backup := w.newCommit(w.content(saved.Shipped.Checksum))
	backup.replaces = w.content(saved.Sealed.Checksum)
	d.wal, d.swapped, d.floor = []version{{backup, w.newWAL()}}, true, 0
}

// AdoptReplacement models the commit as a new one on top of the log, so the checks of one history
// do not see what it undoes. It may undo only what the earlier file held, and what its node's fence recovered.
func (f *file) AdoptReplacement() error {
	w := f.n.w
	w.preempt()
	if f.tracker.State().AdoptOnto == 0 {
		return nil
	}
	f.tracker.AwaitAdoption(0)
	if !f.allSealed() {
		return nil
	}
	fence := f.state.Shipped
	if before := slices.IndexFunc(w.history, func(e entry) bool { return e.Epoch == fence.Epoch }); before > 0 {
		if undone := w.content(w.history[before-1].Post); !f.replacement.replaces.holds(undone) {
			w.fail(oneHistory, "%s adopts a replacement of %s, which undoes %s", f.n.id, f.replacement.replaces, undone)
		}
	}
	f.reached("replacement adopted")
	f.write(w.newCommit(f.current().content))
	f.n.db.Commits.Add(1)
	f.seal()
	return nil
}

func (f *file) DropReplacement(why string) {
	f.reached("replacement dropped")
	f.n.w.logf("%s: because %s", f.n.id, why)
	f.tracker.AwaitAdoption(0)
}

// Resembles stands for the comparison of rows: the file shares a commit with some file of the log.
func (f *file) Resembles(_ string, history func(func(io.Reader) (bool, error)) error) (found bool, err error) {
	first := f.current().content
	for first != nil && first.parent != nil {
		first = first.parent
	}
	err = history(func(r io.Reader) (bool, error) {
		var info batch.Info
		info, err = decode(r)
		found = err == nil && f.n.w.content(info.Post).holds(first)
		return found, err
	})
	return found, err
}
