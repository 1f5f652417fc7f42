package sim

import (
	"fmt"
	"io"
	"path"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/restore"
)

// commit is one transaction, and also the content of the database after it, so
// that content tells its whole history. nil is the empty database.
type commit struct {
	id      int // from 1
	parent  *commit
	logged  bool // in the log's one history
	rescued bool
	offered bool // by a rollback, so nobody misses it if it never reaches the log
	// replaces is, for a backup that an operator swapped in, the content that it took the place of.
	replaces *commit
	acked    bool   // as durable
	epoch    uint64 // in which members acknowledged it
}

func (w *world) newCommit(parent *commit) *commit {
	c := &commit{id: len(w.commits) + 1, parent: parent}
	w.commits = append(w.commits, c)
	return c
}

func (c *commit) String() string {
	if c == nil {
		return "nothing"
	}
	return fmt.Sprintf("c%d", c.id)
}

func (c *commit) checksum() ltx.Checksum {
	if c == nil {
		return 0
	}
	return ltx.ChecksumFlag | ltx.Checksum(c.id)
}

func (w *world) content(sum ltx.Checksum) *commit {
	if sum == 0 {
		return nil
	}
	return w.commits[sum&^ltx.ChecksumFlag-1]
}

// holds reports whether earlier is part of c's history.
func (c *commit) holds(earlier *commit) bool {
	for c != nil && earlier != nil && c.id > earlier.id {
		c = c.parent
	}
	return earlier == nil || c == earlier
}

const (
	pageSize  = 512
	pageCount = 2
)

// encode writes a batch as a header and a trailer. The checksum names the content,
// so pages would only cost time.
func encode(info batch.Info) []byte {
	header := info.LTX()
	head, _ := header.MarshalBinary() // neither can fail
	tail, _ := (&ltx.Trailer{PostApplyChecksum: info.Post}).MarshalBinary()
	data := append(head, tail...)
	if back, err := batch.Peek(data, data); err != nil || back != info {
		panic(fmt.Sprintf("the model writes %+v, and batch.Peek reads %+v: %v", info, back, err))
	}
	return data
}

// decode reads the model's batches, and those of the real encoder.
func decode(r io.Reader) (batch.Info, error) {
	data, err := io.ReadAll(r)
	if err != nil {
		return batch.Info{}, err
	}
	return batch.Peek(data, data)
}

func batchKey(n batch.Number) string { return batchDir + ltx.FormatFilename(n.MinTXID(), n.MaxTXID()) }

// batchOf returns the last batch in the file with the given key.
func batchOf(key string) batch.Number {
	low, high, err := ltx.ParseFilename(path.Base(key))
	if err != nil {
		panic(err)
	}
	_, last, _ := batch.Range(low, high)
	return last
}

// image stands for restore.Image.
type image struct {
	head batch.Info
	at   batch.Position
}

var _ restore.Target = (*image)(nil)

func (m *image) Reset() error {
	*m = image{}
	return nil
}

func (m *image) Apply(r io.Reader) error {
	info, err := decode(r)
	if err == nil {
		err = m.at.Joins(info.Header)
	}
	if err == nil {
		m.head, m.at = info, info.Position()
	}
	return err
}
