package capture

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"errors"
	"hash/crc32"
	"io"
	"os"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/sys/report"
)

const (
	stateFile = "state"
	sumsFile  = "sums"
	sumBytes  = 16
)

// savedState links the file to the log.
type savedState struct {
	Format          int
	ID              string
	Shipped, Sealed batch.Position
	Cursor          wal.Cursor // where the WAL ended at Sealed
	Sum             batch.Sum  // of the database at Sealed
	Counter         uint32     // a change counter that the database has reached
	Commits         uint64     // the board's count at Sealed
	Doubtful        bool
	Unconfirmed     bool
	Ahead           Ahead `json:",omitzero"`
	Inode           uint64
	Clean           *cleanStop `json:",omitempty"`
}

// cache keeps the state and the page checksums on disk. Both check themselves
// and can be rebuilt from the database and the log, so they are synced only at
// a clean stop, and a failure to write them stops nothing.
type cache struct {
	state, sums *os.File
	stale       bool   // the sums file needs writing in full
	saved       uint32 // how many pages it describes
	trouble     report.Once
}

func openCache(dir sidecar) (*cache, error) {
	state, err := os.OpenFile(dir.path(stateFile), os.O_RDWR|os.O_CREATE, 0o666)
	if err != nil {
		return nil, err
	}
	sums, err := os.OpenFile(dir.path(sumsFile), os.O_RDWR|os.O_CREATE, 0o666)
	if err != nil {
		return nil, errors.Join(err, state.Close())
	}
	return &cache{state: state, sums: sums}, nil
}

func (c *cache) close() error { return errors.Join(c.state.Close(), c.sums.Close()) }

func (c *cache) sync() error { return errors.Join(c.sums.Sync(), c.state.Sync()) }

// frame wraps a payload as: length (4 bytes), CRC-32 (4 bytes), payload.
func frame(payload []byte) []byte {
	b := binary.BigEndian.AppendUint32(make([]byte, 0, 8+len(payload)), uint32(len(payload)))
	return append(binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(payload)), payload...)
}

// unframe reads a framed payload of at most limit bytes, or returns nil.
func unframe(r io.Reader, limit int64) []byte {
	var head [8]byte
	if _, err := io.ReadFull(r, head[:]); err != nil || int64(binary.BigEndian.Uint32(head[:])) > limit {
		return nil
	}
	payload := make([]byte, binary.BigEndian.Uint32(head[:]))
	if _, err := io.ReadFull(r, payload); err != nil || crc32.ChecksumIEEE(payload) != binary.BigEndian.Uint32(head[4:]) {
		return nil
	}
	return payload
}

const maxStateBytes = 4096

func (c *cache) loadState() (s savedState, ok bool) {
	payload := unframe(io.NewSectionReader(c.state, 0, maxStateBytes), maxStateBytes)
	return s, json.Unmarshal(payload, &s) == nil && s.Format == formatVersion
}

// loadSums reads what the file has of pageCount checksums. The caller checks
// their total.
func (c *cache) loadSums(pageCount uint32) batch.Sums {
	var sums batch.Sums
	sums.Resize(pageCount)
	c.saved = pageCount
	r := bufio.NewReader(io.NewSectionReader(c.sums, 0, sumBytes*int64(pageCount)))
	var b [sumBytes]byte
	for pgno := uint32(1); ; pgno++ {
		if _, err := io.ReadFull(r, b[:]); err != nil {
			return sums
		}
		sums.Set(pgno, batch.Sum{CRC: ltx.Checksum(binary.BigEndian.Uint64(b[:])), Hash: binary.BigEndian.Uint64(b[8:])})
	}
}

// save writes the state, and then the checksums of the ascending pgnos and of new pages.
func (c *cache) save(s savedState, sums *batch.Sums, pgnos []uint32) {
	s.Format, s.Sum = formatVersion, sums.Total()
	payload, err := json.Marshal(s)
	if err == nil {
		_, err = c.state.WriteAt(frame(payload), 0)
	}
	if err == nil {
		err = c.saveSums(sums, pgnos)
	}
	c.stale = err != nil
	c.trouble.Set("save the replication state (the next open will be slower)", err)
}

// sumsPerWrite is how many neighbouring checksums one write may carry.
const sumsPerWrite = 1024

func (c *cache) saveSums(sums *batch.Sums, pgnos []uint32) error {
	if c.stale {
		c.saved, pgnos = 0, nil
	}
	for first := uint64(c.saved) + 1; first <= uint64(sums.PageCount()); first += sumsPerWrite {
		if err := c.writeSums(sums, uint32(first), uint32(min(first+sumsPerWrite-1, uint64(sums.PageCount())))); err != nil {
			return err
		}
	}
	c.saved = sums.PageCount()
	for len(pgnos) > 0 {
		n := 1
		for n < len(pgnos) && pgnos[n]-pgnos[0] < sumsPerWrite {
			n++
		}
		if err := c.writeSums(sums, pgnos[0], pgnos[n-1]); err != nil {
			return err
		}
		pgnos = pgnos[n:]
	}
	return nil
}

func (c *cache) writeSums(sums *batch.Sums, first, last uint32) error {
	b := make([]byte, 0, sumBytes*(last-first+1))
	for i := range last - first + 1 {
		sum := sums.Get(first + i)
		b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, uint64(sum.CRC)), sum.Hash)
	}
	_, err := c.sums.WriteAt(b, sumBytes*int64(first-1))
	return err
}

// drop makes the saved state unusable, durably.
func (c *cache) drop() error { return errors.Join(c.state.Truncate(0), c.state.Sync()) }
