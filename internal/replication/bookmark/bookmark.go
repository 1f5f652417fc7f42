// Package bookmark is the text that names one commit, so that a reader on another node can
// wait for it. A node makes bookmarks; the client, the gateway and the SQL server compare them.
//
//	w1-DATABASE-EPOCH-SERIAL-BATCH    each number in lower-case hexadecimal
//
// A commit is named by its leader's epoch and count of commits. A TXID would not do,
// because a failover can give the same TXID to another commit.
package bookmark

import (
	"errors"
	"fmt"
	"hash/crc32"
)

// Bookmark names a commit. With Epoch 0 it names the empty database.
type Bookmark struct {
	Database uint32 // DatabaseTag of the log's identity
	Epoch    uint64 // in which the commit was made
	Serial   uint64 // that leader's count of commits
	Batch    uint64 // the commit is in this batch or a later one
}

const format = "w1-%x-%x-%x-%x"

// ErrSyntax says that a text is not one that String could have returned.
var ErrSyntax = errors.New("that is not a bookmark: pass the result of PRAGMA walrust_bookmark, in quotes")

// DatabaseTag shortens the identity of a log.
func DatabaseTag(id string) uint32 { return crc32.ChecksumIEEE([]byte(id)) }

func (b Bookmark) String() string { return fmt.Sprintf(format, b.Database, b.Epoch, b.Serial, b.Batch) }

// Parse is the inverse of String.
func Parse(text string) (Bookmark, error) {
	var b Bookmark
	_, err := fmt.Sscanf(text, format, &b.Database, &b.Epoch, &b.Serial, &b.Batch)
	if err != nil || b.String() != text {
		return Bookmark{}, ErrSyntax
	}
	return b, nil
}
