package restore

import (
	"fmt"
	"io"
	"os"

	"github.com/walrust-go/walrust/internal/batch"
)

// writeBytes is how much of a run of neighbouring pages goes in one write.
const writeBytes = 1 << 20

// Image builds a database in a plain file that nothing else has open.
type Image struct {
	File *os.File // nil to check the chain and keep nothing
	Sums batch.Sums
	Head batch.Info // the last file applied

	position  batch.Position
	run       []byte
	runOffset int64
}

var _ Target = (*Image)(nil)

// Reset implements Target.
func (m *Image) Reset() error {
	*m = Image{File: m.File}
	return m.truncate(0)
}

// Apply implements Target.
func (m *Image) Apply(r io.Reader) error {
	file, err := batch.NewReader(r)
	if err != nil {
		return err
	}
	if err := m.position.Joins(file.Header); err != nil {
		return err
	}
	m.Sums.Resize(min(m.Sums.PageCount(), file.PageCount))
	info, err := file.Pages(func(pgno uint32, page []byte) error {
		if !file.Foreign {
			if pgno > m.Sums.PageCount()+2 { // one page may be the lock page
				return fmt.Errorf("%w: it skips the pages before %d", batch.ErrDamaged, pgno)
			}
			m.Sums.Set(pgno, batch.PageSum(pgno, page))
		}
		offset := int64(pgno-1) * int64(len(page))
		if offset != m.runOffset+int64(len(m.run)) || len(m.run) >= writeBytes {
			if err := m.flush(); err != nil {
				return err
			}
			m.runOffset = offset
		}
		m.run = append(m.run, page...)
		return nil
	})
	if err == nil && !file.Foreign {
		if err = info.Verify(m.Sums.Total().CRC, m.Sums.PageCount()); err == nil {
			m.Sums.Resize(info.PageCount)
		}
	}
	if err == nil {
		err = m.flush()
	}
	if err != nil {
		return err
	}
	resized := info.PageCount != m.position.PageCount
	m.Head, m.position = info, info.Position()
	if !resized {
		return nil
	}
	return m.truncate(int64(info.PageCount) * int64(info.PageSize))
}

func (m *Image) truncate(size int64) error {
	if m.File == nil {
		return nil
	}
	return m.File.Truncate(size)
}

func (m *Image) flush() (err error) {
	if m.File != nil {
		_, err = m.File.WriteAt(m.run, m.runOffset)
	}
	m.run = m.run[:0]
	return err
}
