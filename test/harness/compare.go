package harness

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

const walHeaderBytes = 32

// RequireIdentical ships the leader's commits and lets the followers catch up.
// It then requires all of them to report one TXID and one checksum, to equal a
// restore page for page, and to pass integrity_check. Nobody may write
// meanwhile, and none of the connections may be in a transaction.
func (c *Cluster) RequireIdentical(leader *Conn, followers ...*Conn) {
	c.t.Helper()
	txid := leader.Sync()
	want := leader.Status()
	if want.TXID != txid || want.DurableTXID != txid {
		c.t.Fatalf("%v: walrust_sync returned %d, but the status is %+v", leader, txid, want)
	}
	restored := c.Restore(leader.DB)
	defer os.Remove(restored)

	for _, conn := range append([]*Conn{leader}, followers...) {
		if got := conn.WaitTXID(txid); got.TXID != txid || got.Checksum != want.Checksum {
			c.t.Fatalf("%v has status %+v, but the leader has %+v", conn, got, want)
		}
		conn.Node.RequireImage(conn.DB, restored)
		// This reads through the live wal-index and page cache, which an image skips.
		conn.Require("PRAGMA integrity_check", "ok")
	}
}

// RequireConverged waits for the followers to find the leader's history, and
// then requires all to equal a restore. A TXID alone would not show that: a
// node that has diverged can have a higher one.
func (c *Cluster) RequireConverged(leader *Conn, followers ...*Conn) {
	c.t.Helper()
	leader.Sync()
	want := leader.Status()
	for _, follower := range followers {
		follower.WaitStatus(fmt.Sprintf("the leader's TXID %d and checksum %s", want.TXID, want.Checksum), func(s Status) bool {
			return s.Role == Follower && s.TXID == want.TXID && s.DurableTXID == want.TXID && s.Checksum == want.Checksum
		})
	}
	c.RequireIdentical(leader, followers...)
}

// RequireImage requires the node's database to equal the file at path, page for page.
func (n *Node) RequireImage(db, path string) {
	n.t.Helper()
	image := n.Image(db)
	defer os.Remove(image)
	if err := ComparePages(image, path); err != nil {
		n.t.Fatalf("%s on node %s differs from %s: %v", db, n.Name, filepath.Base(path), err)
	}
}

// Image returns the path of a new file that holds the database with its WAL
// checkpointed in. Stock SQLite does that on a copy, so the node is left as it
// was, and the WAL has to be one that SQLite would recover after a crash. The
// node may be running, but must not be committing.
func (n *Node) Image(db string) string {
	n.t.Helper()
	image := filepath.Join(n.cluster.scratchDir(), "image.db")
	Eventually(n.t, func() error {
		unchanged, err := copyDatabase(n.Path(db), image)
		check(n.t, err, "copy "+n.Path(db))
		if !unchanged {
			return fmt.Errorf("the WAL of %s keeps changing", n.Path(db))
		}
		return nil
	})
	n.cluster.Operator.PlainSQL(image, "PRAGMA synchronous=OFF; PRAGMA wal_checkpoint(TRUNCATE)")
	return image
}

// copyDatabase reports whether the WAL stayed the same during the copy. If so,
// a checkpoint running meanwhile does no harm: it changes only pages that the
// WAL overrides.
func copyDatabase(from, to string) (unchanged bool, err error) {
	before, err := stampWAL(from + "-wal")
	if err != nil {
		return false, err
	}
	if err := os.RemoveAll(to + "-wal"); err != nil {
		return false, err
	}
	if err := CopyFile(from+"-wal", to+"-wal"); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return false, err
	}
	if err := CopyFile(from, to); err != nil {
		return false, err
	}
	after, err := stampWAL(from + "-wal")
	return before == after, err
}

// walStamp changes when a WAL grows, restarts, is truncated or is deleted.
type walStamp struct {
	header    [walHeaderBytes]byte
	sizeBytes int64
}

func stampWAL(path string) (stamp walStamp, err error) {
	wal, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return stamp, nil
	} else if err != nil {
		return stamp, err
	}
	defer wal.Close()
	if _, err := wal.ReadAt(stamp.header[:], 0); err != nil && !errors.Is(err, io.EOF) {
		return stamp, err
	}
	stamp.sizeBytes, err = wal.Seek(0, io.SeekEnd)
	return stamp, err
}

// CopyFile copies a file's content, replacing the file at to.
func CopyFile(from, to string) error {
	src, err := os.Open(from)
	if err != nil {
		return err
	}
	defer src.Close()
	dst, err := os.Create(to)
	if err != nil {
		return err
	}
	_, err = io.Copy(dst, src)
	return errors.Join(err, dst.Close())
}

// ComparePages returns nil if two database files hold the same bytes, and
// otherwise names the first page in which they differ.
func ComparePages(pathA, pathB string) error {
	a, err := os.Open(pathA)
	if err != nil {
		return err
	}
	defer a.Close()
	b, err := os.Open(pathB)
	if err != nil {
		return err
	}
	defer b.Close()

	size, err := pageSize(a)
	if err != nil {
		return fmt.Errorf("read the page size of %s: %w", pathA, err)
	}
	pageA, pageB := make([]byte, size), make([]byte, size)
	for pgno := 1; ; pgno++ {
		offset := int64(pgno-1) * int64(size)
		lenA, errA := a.ReadAt(pageA, offset)
		lenB, errB := b.ReadAt(pageB, offset)
		for _, err := range []error{errA, errB} {
			if err != nil && !errors.Is(err, io.EOF) {
				return err
			}
		}
		switch {
		case lenA != lenB:
			return fmt.Errorf("page %d has %d bytes in the first file and %d in the second", pgno, lenA, lenB)
		case lenA == 0:
			return nil
		case !bytes.Equal(pageA[:lenA], pageB[:lenB]):
			at := 0
			for pageA[at] == pageB[at] {
				at++
			}
			end := min(at+16, lenA)
			return fmt.Errorf("page %d differs from byte %d: %x against %x", pgno, at, pageA[at:end], pageB[at:end])
		}
	}
}

// pageSize reads the field described at https://sqlite.org/fileformat.html#page_size.
func pageSize(db io.ReaderAt) (int, error) {
	var field [2]byte
	if _, err := db.ReadAt(field[:], 16); err != nil {
		return 0, err
	}
	switch size := int(binary.BigEndian.Uint16(field[:])); {
	case size == 1:
		return 65536, nil
	case size < 512:
		return 0, fmt.Errorf("%d is no page size", size)
	default:
		return size, nil
	}
}
