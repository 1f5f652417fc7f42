package capture

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/dbpage"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/restore"
)

// rejoiner gives a position in the log to a file that has none, or cannot go on from its own.
type rejoiner struct {
	shared
	sealer       *sealer
	checkpointer *checkpointer
	scanned      batch.Sum // of a file with no known position, when it was last read
	behind       bool      // File.Resembles has tied the file to the log
	replacement  string    // the rescued copy that State.AdoptOnto speaks of
	attributeOn  uint64    // the inode that setLogAttribute last dealt with
}

// setLogAttribute lets a file that has a position be recognized even without its side files.
func (r *rejoiner) setLogAttribute() {
	saved := r.tracker.Saved()
	if r.tracker.Known() && saved.Shipped.Next > 0 && saved.Inode != r.attributeOn && saved.Inode == r.conn.Inode() {
		sidefile.SetLogAttribute(r.conn.path, saved.ID)
		r.attributeOn = saved.Inode
	}
}

// sample reads the rows of a file. It returns nil unless the file is in WAL mode, as every state of a log is.
func (r *rejoiner) sample() (sample *dbpage.Sample, err error) {
	if !r.conn.HasWAL() {
		return nil, nil
	}
	err = r.conn.wal.Read(func(v wal.View) error {
		return eachPage(v, func(pgno uint32, page []byte) error {
			if sample == nil {
				sample = dbpage.NewSample(page)
			}
			sample.Add(pgno, page)
			return nil
		})
	})
	return sample, err
}

// logImage is a state of the log, in a scratch file.
type logImage struct {
	*restore.Image
	changeCounter uint32 // SQLite's, from the first page
}

// withImage has replay build a state of the log in a scratch file. It needs no lock.
func (r *rejoiner) withImage(replay func(restore.Target) error, use func(*logImage) error) error {
	temp, err := r.side.Dir.NamedTemp()
	if err != nil {
		return err
	}
	defer os.Remove(temp.Name())
	defer temp.Close()
	image := &restore.Image{File: temp}
	if err := replay(image); err != nil {
		return err
	}
	if image.Head.Foreign {
		return fmt.Errorf("%w: Litestream wrote it", batch.ErrChain)
	}
	header := make(dbpage.Header, dbpage.HeaderBytes)
	if _, err := temp.ReadAt(header, 0); err != nil {
		return fmt.Errorf("read the restored database's header: %w", err)
	}
	return use(&logImage{image, header.ChangeCounter()})
}

// checksum brings the page checksums up to date with a file in WAL mode.
func (r *rejoiner) checksum() (ltx.Checksum, error) {
	if r.tracker.Known() {
		err := r.sealer.seal()
		return r.side.Sum().CRC, err
	}
	err := r.conn.wal.Read(func(v wal.View) error {
		if v.Cursor == r.tracker.Saved().Cursor && r.side.Sum() == r.scanned {
			return nil
		}
		sums, err := scan(v)
		r.side.Cache.Replace(sums)
		r.tracker.Scanned(v.Cursor)
		r.scanned = sums.Total()
		if err != nil {
			r.scanned = batch.Sum{}
		}
		return err
	})
	return r.side.Sum().CRC, err
}

// reposition places the file at the image's head, if the two are equal.
func (r *rejoiner) reposition(id string, image *logImage) (moved bool, err error) {
	if r.side.Sum() != image.Sums.Total() {
		return false, nil
	}
	if r.tracker.State().Replacement.Found && image.Head.Last+1 < r.tracker.Saved().Shipped.Next {
		report.Errorf("%s was replaced by a copy of the database at TXID %d, and will now catch up with the log. %s",
			r.conn.path, image.Head.TXID(), replacementAdvice)
	}
	r.side.Cache.Replace(*r.sums()) // a new position saves every checksum
	return r.tracker.Reposition(id, image.Head.Position(), image.changeCounter)
}

// adopt makes the whole file the first batch of an empty log.
func (r *rejoiner) adopt() error {
	if _, err := r.conn.connect(true); err != nil {
		return err
	}
	if err := r.side.DropFloor(); err != nil {
		return err
	}
	r.side.Cache.Replace(batch.Sums{})
	return errors.Join(r.tracker.Restart(batch.Position{}, wal.Cursor{}, 0), r.sealer.seal())
}

// rebuild applies a remedy, given the newest state of the log.
func (r *rejoiner) rebuild(remedy Remedy, image *logImage) error {
	if remedy == Rebase && r.conn.HasWAL() && r.hasReached(image) {
		return r.rebase(image)
	}
	if err := r.side.DropFloor(); err != nil {
		return err
	}
	if _, err := os.Lstat(r.conn.path); errors.Is(err, os.ErrNotExist) && !r.conn.HasWAL() {
		return r.install(image)
	}
	return r.overwrite(remedy, image)
}

// hasReached checks the file's page size and change counter against the image, in case
// an older copy has been written over the file.
func (r *rejoiner) hasReached(image *logImage) (reached bool) {
	if r.conn.wal.PageSize() != image.Head.PageSize {
		return false
	}
	_ = r.conn.wal.Read(func(v wal.View) error { // a failure proves nothing
		reached = changeCounter(v) >= image.changeCounter
		return nil
	})
	return reached
}

func (r *rejoiner) rebase(image *logImage) error {
	if r.tracker.State().Restored && !r.tracker.Known() {
		report.Errorf("%s has been written since it was restored. That change is shipped if this node leads before the log changes, "+
			"and is rescued otherwise. The database as it was stays in the log: walrust restore --txid %d", r.conn.path, image.Head.TXID())
	}
	if err := r.tracker.LowerFloor(image.Head); err != nil {
		return err
	}
	return r.conn.wal.Read(func(v wal.View) error {
		r.side.Cache.Replace(image.Sums)
		commits, err := r.tracker.Rebase(image.Head, image.changeCounter)
		if err != nil {
			return err
		}
		var all sidefile.PageSet
		all.AddRange(1, v.PageCount)
		return r.sealer.cut(v, &all, image.Head.Serial, commits)
	})
}

// install makes the image the database, where there is none.
func (r *rejoiner) install(image *logImage) error {
	path := r.conn.path
	err := errors.Join(r.conn.disconnect(), image.File.Sync(), image.File.Close())
	for _, suffix := range []string{"-wal", "-shm", "-journal"} {
		err = errors.Join(err, os.RemoveAll(path+suffix))
	}
	if err != nil {
		return err
	}
	if err := os.Link(image.File.Name(), path); err != nil {
		return err
	}
	r.tracker.Created()
	if err := errors.Join(os.Remove(image.File.Name()), durable.SyncDir(filepath.Dir(path))); err != nil {
		return err
	}
	if _, err := r.conn.connect(true); err != nil {
		return err
	}
	r.side.Cache.Replace(image.Sums)
	return r.tracker.Restart(image.Head.Position(), wal.Cursor{}, image.changeCounter)
}

// overwrite makes the file equal the image, in one WAL transaction.
func (r *rejoiner) overwrite(remedy Remedy, image *logImage) error {
	hadData, err := r.conn.connect(true)
	if err != nil {
		return err
	}
	if !hadData {
		if err := r.conn.create(image.Head.PageSize); err != nil {
			return err
		}
		r.tracker.Created()
		if _, err := r.conn.connect(true); err != nil {
			return err
		}
	}
	if pageSize := r.conn.wal.PageSize(); pageSize != image.Head.PageSize {
		return fmt.Errorf("the file has pages of %d bytes and the log of %d: stop the application and move %s away, "+
			"and the next open will restore the log's database", pageSize, image.Head.PageSize, r.conn.path)
	}
	if remedy == RescueToAdopt && (!r.conn.Intact() || !r.conn.passes("integrity_check")) {
		report.Errorf("the file that replaced %s is not shipped, because it fails PRAGMA integrity_check", r.conn.path)
		remedy = Rescue
	}
	if err := r.conn.wal.Write(func(tx *wal.Tx) error {
		rescue := hadData && r.tracker.MustRescue(remedy, tx.Before.Header, image.Head.Header)
		return r.commitImage(tx, image, rescue, remedy == RescueToAdopt)
	}); err != nil {
		return err
	}
	return r.checkpointer.truncate()
}

// commitImage writes the pages that differ from the image. With rescue, a copy of the
// file as it was is durable before the transaction commits. With adopt, that copy then waits
// to become the next commit.
func (r *rejoiner) commitImage(tx *wal.Tx, image *logImage, rescue, adopt bool) (err error) {
	if err := image.PutDifferences(tx, tx.Before.PageCount, tx.Before.ReadPage); err != nil {
		return err
	}
	var copyPath string
	if rescue {
		copyPath, err = r.side.Rescuer.Copy(r.tracker.Saved().Shipped.Epoch, func(visit batch.PageFunc) error {
			return eachPage(tx.Before, visit)
		})
		if err != nil {
			return fmt.Errorf("save the commits that are not in the log, before returning to it: %w", err)
		}
	}
	r.tracker.Rewind(rescue)
	end, err := tx.Commit(image.Head.PageCount)
	if err != nil {
		return errors.Join(err, os.RemoveAll(copyPath))
	}
	if rescue {
		r.reportRescue(copyPath, adopt)
	}
	r.behind = false
	r.side.Cache.Replace(image.Sums)
	err = r.tracker.Overwritten(image.Head.Position(), end, image.changeCounter)
	if rescue && adopt {
		r.replacement = copyPath
		r.tracker.AwaitAdoption(image.Head.Post)
	}
	return err
}

func (r *rejoiner) reportRescue(copyPath string, adopt bool) {
	switch rescuer := r.side.Rescuer; {
	case adopt:
		rescuer.ReportReplacement(copyPath, "It will be the next commit if this node leads now")
	case r.tracker.State().Replacement.Found:
		rescuer.ReportReplacement(copyPath, replacementAdvice)
	case r.behind:
		rescuer.ReportBehind(copyPath)
	default:
		rescuer.ReportCopy(copyPath)
	}
}
