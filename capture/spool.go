package capture

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

const spoolDir = "spool"

// spool holds the tail: batches sealed and not yet seen in the log. Its files
// are synced only at a clean stop, since the database holds the same commits.
type spool struct {
	dir     sidecar
	entries []spooled
	bytes   int64
}

type spooled struct {
	info batch.Info
	size int64
	crc  uint32 // of the file's bytes
}

func (s *spool) path(n batch.Number) string {
	return filepath.Join(s.dir.path(spoolDir), ltx.FormatFilename(n.MinTXID(), n.MaxTXID()))
}

func (s *spool) push(e spooled) {
	s.entries = append(s.entries, e)
	s.bytes += e.size
}

// pop forgets the first batch, and returns the removal of its file.
func (s *spool) pop() (remove func()) {
	first := s.entries[0]
	s.entries, s.bytes = s.entries[1:], s.bytes-first.size
	return func() { _ = os.Remove(s.path(first.info.First)) }
}

func (s *spool) clear() error {
	s.entries, s.bytes = nil, 0
	return os.RemoveAll(s.dir.path(spoolDir))
}

// write has encode fill the file of batch n. The caller pushes or removes it.
func (s *spool) write(n batch.Number, encode func(w io.Writer, spillDir string) (batch.Info, error)) (spooled, error) {
	dir, err := s.dir.subdir(spoolDir)
	if err != nil {
		return spooled{}, err
	}
	file, err := os.Create(s.path(n))
	if err != nil {
		return spooled{}, err
	}
	var e spooled
	sum := crc32.NewIEEE()
	if e.info, err = encode(io.MultiWriter(file, sum), dir); err == nil {
		e.crc = sum.Sum32()
		e.size, err = file.Seek(0, io.SeekCurrent)
	}
	if err = errors.Join(err, file.Close()); err != nil {
		_ = os.Remove(file.Name())
	}
	return e, err
}

// load checks the batches between two positions, handing their pages to visit.
func (s *spool) load(from, to batch.Position, visit batch.PageFunc) error {
	for at := from; at.Next < to.Next; {
		e, err := s.check(at.Next, visit)
		if err != nil {
			return err
		}
		if e.info.Pre != at.Checksum || (e.info.Last+1 == to.Next && e.info.Post != to.Checksum) {
			return batch.ErrChain
		}
		s.push(e)
		at = e.info.Position()
	}
	return nil
}

func (s *spool) check(n batch.Number, visit batch.PageFunc) (e spooled, err error) {
	file, err := os.Open(s.path(n))
	if err != nil {
		return e, err
	}
	defer file.Close()
	sum := crc32.NewIEEE()
	r, err := batch.NewReader(io.TeeReader(file, sum))
	if err != nil {
		return e, err
	}
	if e.info, err = r.Pages(visit); err == nil {
		e.crc = sum.Sum32()
		e.size, err = file.Seek(0, io.SeekEnd)
	}
	return e, err
}

func (s *spool) sync() error {
	for _, e := range s.entries {
		file, err := os.Open(s.path(e.info.First))
		if err != nil {
			return err
		}
		if err := errors.Join(file.Sync(), file.Close()); err != nil {
			return err
		}
	}
	return nil
}

// errSpoolDropped says that the batch which the shipper has in hand has left the
// spool. Any open can cause that, by waking a parked file that has changed.
var errSpoolDropped = errors.New("the file changed while it was closed, and its unshipped batches have been set aside; " +
	"it will be compared with the log")

func (f *File) firstSpooled() (spooled, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.spool.entries) == 0 {
		return spooled{}, errSpoolDropped
	}
	return f.spool.entries[0], nil
}

// SendFirst hands the first batch of the tail to send, stamped with epoch and
// fence. The same batch and stamp always give the same bytes.
func (f *File) SendFirst(epoch uint64, fence bool, send func(*io.SectionReader) error) error {
	first, err := f.firstSpooled()
	if err != nil {
		return err
	}
	file, err := os.Open(f.spool.path(first.info.First))
	if err != nil {
		return f.lostSpool(err)
	}
	defer file.Close()
	// A damaged batch in the log would end every later restore.
	sum := crc32.NewIEEE()
	if size, err := io.CopyBuffer(sum, struct{ io.Reader }{file}, make([]byte, min(first.size+1, 64<<10))); err != nil {
		return err
	} else if size != first.size || sum.Sum32() != first.crc {
		return f.lostSpool(fmt.Errorf("%s is damaged, and will be made again", file.Name()))
	}
	body := io.NewSectionReader(file, 0, first.size)
	if first.info.Epoch == epoch && !fence {
		return send(body)
	}
	stamped, err := f.dir.temp()
	if err != nil {
		return err
	}
	defer stamped.Close()
	if _, err := batch.Restamp(stamped, body, epoch, fence, f.dir.path(tempDir)); errors.Is(err, batch.ErrDamaged) {
		return f.lostSpool(err)
	} else if err != nil {
		return err
	}
	return send(io.NewSectionReader(stamped, 0, first.size))
}

// lostSpool gives up the link to the log when a batch of the tail is gone. The
// file still holds its commits, so the shipper can rebase it.
func (f *File) lostSpool(cause error) error {
	if errors.Is(cause, os.ErrNotExist) || !errors.As(cause, new(*os.PathError)) {
		f.mu.Lock()
		defer f.mu.Unlock()
		if err := f.wake(); err != nil {
			return err
		}
		f.inHand = f.place == PositionKnown && f.Control.PositionVerified.Load() != 0
		f.SetGate(0)
		f.Control.PositionVerified.Store(0)
		f.state.Sealed, f.open = batch.Position{}, nil
		f.place, cause = PositionLost, errors.Join(cause, f.noteFound(), f.spool.clear())
		f.changed(nil)
	}
	return fmt.Errorf("read an unshipped batch: %w", cause)
}
