package sidefile

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/sys/durable"
)

// Spool holds the batches that are sealed and not yet seen in the log. Its files are
// synced only at a clean stop, since the database holds the same commits.
type Spool struct{ dir Dir }

// Spooled describes one file of the spool.
type Spooled struct {
	batch.Info
	Bytes int64
	crc   uint32 // of the whole file
}

func (s Spool) path(n batch.Number) string {
	return filepath.Join(s.dir.path(spoolDir), ltx.FormatFilename(n.MinTXID(), n.MaxTXID()))
}

// Write has encode fill the file of batch n. After a failure there is no such file.
func (s Spool) Write(n batch.Number, encode func(w io.Writer, spillDir string) (batch.Info, error)) (Spooled, error) {
	dir, err := s.dir.subdir(spoolDir)
	if err != nil {
		return Spooled{}, err
	}
	file, err := durable.OpenFile(s.path(n), os.O_RDWR|os.O_CREATE|os.O_TRUNC)
	if err != nil {
		return Spooled{}, err
	}
	var entry Spooled
	crc := crc32.NewIEEE()
	entry.Info, err = encode(io.MultiWriter(file, crc), dir)
	if err == nil {
		entry.crc = crc.Sum32()
		entry.Bytes, err = file.Seek(0, io.SeekCurrent)
	}
	err = errors.Join(err, file.Close())
	if err != nil {
		_ = os.Remove(file.Name())
	}
	return entry, err
}

// load checks the batches between two positions, and hands their pages to visit. With
// an error it returns the batches before the fault.
func (s Spool) load(from, to batch.Position, visit batch.PageFunc) (entries []Spooled, err error) {
	for at := from; at.Next < to.Next; {
		entry, err := s.check(at.Next, visit)
		if err != nil {
			return entries, err
		}
		if entry.Pre != at.Checksum || (entry.Last+1 == to.Next && entry.Post != to.Checksum) {
			return entries, batch.ErrChain
		}
		entries, at = append(entries, entry), entry.Position()
	}
	return entries, nil
}

func (s Spool) check(n batch.Number, visit batch.PageFunc) (entry Spooled, err error) {
	file, err := os.Open(s.path(n))
	if err != nil {
		return entry, err
	}
	defer file.Close()
	crc := crc32.NewIEEE()
	r, err := batch.NewReader(io.TeeReader(file, crc))
	if err != nil {
		return entry, err
	}
	entry.Info, err = r.Pages(visit)
	if err != nil {
		return entry, err
	}
	entry.crc = crc.Sum32()
	entry.Bytes, err = file.Seek(0, io.SeekEnd)
	return entry, err
}

// Sync makes the content of the given batches durable.
func (s Spool) Sync(entries []Spooled) error {
	for _, entry := range entries {
		file, err := os.Open(s.path(entry.First))
		if err != nil {
			return err
		}
		if err := errors.Join(file.Sync(), file.Close()); err != nil {
			return err
		}
	}
	return nil
}

// Send checks a batch and hands it to send, stamped with epoch and fence. The same batch
// and stamp always give the same bytes. If the batch cannot be opened or is damaged,
// Send returns what unreadable makes of the cause.
func (s Spool) Send(entry Spooled, epoch uint64, fence bool, send func(*io.SectionReader) error, unreadable func(cause error) error) error {
	file, err := os.Open(s.path(entry.First))
	if err != nil {
		return unreadable(err)
	}
	defer file.Close()
	// A damaged batch in the log would end every later restore.
	crc := crc32.NewIEEE()
	size, err := io.CopyBuffer(crc, struct{ io.Reader }{file}, make([]byte, min(entry.Bytes+1, 64<<10)))
	if err != nil {
		return err
	}
	if size != entry.Bytes || crc.Sum32() != entry.crc {
		return unreadable(fmt.Errorf("%s is damaged, and will be made again", file.Name()))
	}
	body := io.NewSectionReader(file, 0, entry.Bytes)
	if entry.Epoch == epoch && !fence {
		return send(body)
	}
	stamped, err := s.dir.Temp()
	if err != nil {
		return err
	}
	defer stamped.Close()
	if _, err := batch.Restamp(stamped, body, epoch, fence, s.dir.path(tempDir)); errors.Is(err, batch.ErrDamaged) {
		return unreadable(err)
	} else if err != nil {
		return err
	}
	return send(io.NewSectionReader(stamped, 0, entry.Bytes))
}
