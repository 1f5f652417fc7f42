package capture

import (
	"errors"
	"io"
	"os"
	"time"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/wal"
)

// SpillDir returns a directory for a large merge's scratch files, or "" for none.
func (f *File) SpillDir() string {
	dir, err := f.dir.subdir(tempDir)
	if err != nil {
		return ""
	}
	return dir
}

// Stage seals, and encodes the whole database as of that batch into a nameless
// file. Writers go on meanwhile, but no batch is cut.
func (f *File) Stage() (staged *os.File, info batch.Info, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.wake(); err != nil {
		return nil, info, err
	}
	if f.place != PositionKnown || f.db == nil || f.origin() == 0 {
		return nil, info, errors.New("this node does not lead")
	}
	if staged, err = f.dir.temp(); err != nil {
		return nil, info, err
	}
	err = f.db.ReadCounted(f.Control.Commits.Load, func(v wal.View, commits uint64) error {
		if err := f.sealView(v, commits); err != nil {
			return err
		}
		info, err = f.encodeWhole(staged, v)
		return err
	})
	if err != nil {
		return nil, info, errors.Join(err, staged.Close())
	}
	return staged, info, nil
}

func (f *File) encodeWhole(w io.Writer, v wal.View) (batch.Info, error) {
	at := f.state.Sealed
	header := batch.Header{Last: at.Next - 1, PageSize: at.PageSize, PageCount: at.PageCount, UnixMilli: batch.Stamp(time.Now()),
		Epoch: at.Epoch, Origin: at.Origin, Serial: at.Serial, WALSalt: v.Salt1(), WALFrame: v.Frame, Fence: true}
	return batch.Encode(w, header, f.SpillDir(), func(emit batch.PageFunc) (ltx.Checksum, error) {
		return at.Checksum, eachPage(v, func(pgno uint32, page []byte) error {
			if batch.PageSum(pgno, page) != f.sums.Get(pgno) {
				return errors.New("the local file is damaged too")
			}
			return emit(pgno, page)
		})
	})
}
