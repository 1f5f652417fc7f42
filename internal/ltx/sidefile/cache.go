package sidefile

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"os"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/internal/sys/report"
)

const (
	maxStateBytes = 4096
	// minStateBytes is what the state is padded to. If the file had to grow, a power cut could keep
	// the new bytes with the old size, and so leave neither state.
	minStateBytes = 4096
	sumBytes      = 16
	// sumsPerWrite is how many neighbouring checksums one write may carry.
	sumsPerWrite = 1024
)

// Cache keeps the State and the page checksums on disk. Both check themselves and
// can be rebuilt from the database and the log, so they are synced only at a clean
// stop, and a failure to write them stops nothing.
type Cache struct {
	// Sums describes the database at State.Cursor. Whoever changes an entry names its
	// page at the next save.
	Sums batch.Sums

	stateFile, sumsFile *os.File
	stateBirth          Birth
	stale               bool   // sumsFile needs writing in full
	savedPages          uint32 // how many pages sumsFile describes
	saveError           report.Once
}

func openCache(dir Dir) (*Cache, error) {
	state, err := durable.OpenFile(dir.path(stateFile), os.O_RDWR|os.O_CREATE)
	if err != nil {
		return nil, err
	}
	sums, err := durable.OpenFile(dir.path(sumsFile), os.O_RDWR|os.O_CREATE)
	if err != nil {
		return nil, errors.Join(err, state.Close())
	}
	return &Cache{stateFile: state, sumsFile: sums, stateBirth: BirthOf(dir.path(stateFile))}, nil
}

// Close closes the files without syncing them.
func (c *Cache) Close() error { return errors.Join(c.stateFile.Close(), c.sumsFile.Close()) }

// Sync makes the checksums durable, and then the state.
func (c *Cache) Sync() error { return errors.Join(c.sumsFile.Sync(), c.stateFile.Sync()) }

// Replace sets Sums, and has the next save write all of them.
func (c *Cache) Replace(sums batch.Sums) { c.Sums, c.stale = sums, true }

// drop makes the saved state unusable, durably.
func (c *Cache) drop() error { return errors.Join(c.stateFile.Truncate(0), c.stateFile.Sync()) }

func (c *Cache) loadState() (State, bool) {
	var state State
	err := json.Unmarshal(unframe(io.NewSectionReader(c.stateFile, 0, maxStateBytes), maxStateBytes), &state)
	return state, err == nil && state.Format == formatVersion
}

// loadSums reads as many of pageCount checksums as the file has. The caller checks
// their total.
func (c *Cache) loadSums(pageCount uint32) {
	c.Sums, c.savedPages = batch.Sums{}, pageCount
	c.Sums.Resize(pageCount)
	r := bufio.NewReader(io.NewSectionReader(c.sumsFile, 0, sumBytes*int64(pageCount)))
	var b [sumBytes]byte
	for pgno := uint32(1); ; pgno++ {
		if _, err := io.ReadFull(r, b[:]); err != nil {
			return
		}
		c.Sums.Set(pgno, batch.Sum{CRC: ltx.Checksum(binary.BigEndian.Uint64(b[:])), Hash: binary.BigEndian.Uint64(b[8:])})
	}
}

// save writes the state, and then the checksums of new pages and of pgnos, which ascend.
func (c *Cache) save(state State, pgnos []uint32) {
	state.Format, state.Sum = formatVersion, c.Sums.Total()
	state.SavedIn, state.Boot = c.stateBirth, bootID()
	payload, err := json.Marshal(state)
	if err == nil {
		framed := frame(payload)
		_, err = c.stateFile.WriteAt(append(framed, make([]byte, max(minStateBytes-len(framed), 0))...), 0)
	}
	if err == nil {
		err = c.saveSums(pgnos)
	}
	c.stale = err != nil
	c.saveError.Set("save the replication state (the next open will be slower)", err)
}

func (c *Cache) saveSums(pgnos []uint32) error {
	if c.stale {
		c.savedPages, pgnos = 0, nil
	}
	pageCount := uint64(c.Sums.PageCount())
	for first := uint64(c.savedPages) + 1; first <= pageCount; first += sumsPerWrite {
		if err := c.writeSums(uint32(first), uint32(min(first+sumsPerWrite-1, pageCount))); err != nil {
			return err
		}
	}
	c.savedPages = c.Sums.PageCount()
	for len(pgnos) > 0 {
		n := 1
		for n < len(pgnos) && pgnos[n]-pgnos[0] < sumsPerWrite {
			n++
		}
		if err := c.writeSums(pgnos[0], pgnos[n-1]); err != nil {
			return err
		}
		pgnos = pgnos[n:]
	}
	return nil
}

func (c *Cache) writeSums(first, last uint32) error {
	b := make([]byte, 0, sumBytes*(last-first+1))
	for i := range last - first + 1 {
		sum := c.Sums.Get(first + i)
		b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, uint64(sum.CRC)), sum.Hash)
	}
	_, err := c.sumsFile.WriteAt(b, sumBytes*int64(first-1))
	return err
}
