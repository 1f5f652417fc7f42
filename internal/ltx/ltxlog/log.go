// Package ltxlog names, lists, reads and writes one database's files in a store.
// Everything that touches the log goes through it: the shipper, restores, followers and
// remote reads. docs/format.md gives the keys.
//
// A marker is the empty object that retention leaves in place of an expired fence, so
// that the key stays taken. The package has no locks, and no goroutine outlasts a call.
package ltxlog

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/clock"
)

// Downloads is how many files a node or a restore fetches at once.
const Downloads = 8

// Log is one database's part of a store.
type Log struct {
	Store store.Store
	Name  string
	Clock clock.Clock
	// Parallel is how many downloads run at once. At 0 the log starts no goroutine.
	Parallel int
	// Foreign says that Litestream wrote the log, which can then only be read.
	Foreign bool
}

// New returns the log of the database called name.
func New(s store.Store, name string) *Log {
	return &Log{Store: s, Name: name, Clock: clock.System{}, Parallel: Downloads}
}

// FormatVersion is the version of the layout under {db}/.
const FormatVersion = 1

// Meta is {db}/meta.json, written once, before the first batch.
type Meta struct {
	Format    int       `json:"format"`
	ID        string    `json:"database_id"`
	CreatedAt time.Time `json:"created_at"`
}

func (l *Log) metaKey() string { return l.Name + "/meta.json" }

// ID returns the identity of the database, or "" if the log has none.
func (l *Log) ID(ctx context.Context) (string, error) {
	var meta Meta
	if _, err := store.GetJSON(ctx, l.Store, l.metaKey(), &meta); errors.Is(err, store.ErrNotFound) {
		return "", nil
	} else if err != nil {
		return "", err
	}
	if meta.ID == "" {
		return "", fmt.Errorf("%s has format %d and no database_id, so it is %w or another program's; "+
			"if a later release wrote it, upgrade walrust", l.metaKey(), meta.Format, store.ErrDamaged)
	}
	if meta.Format != FormatVersion {
		return "", fmt.Errorf("%s has format %d, and this walrust reads format %d: upgrade walrust",
			l.metaKey(), meta.Format, FormatVersion)
	}
	return meta.ID, nil
}

// Exists reports whether the log's directory is a database's. Other programs write a meta.json
// too, so one that cannot be understood is an error only if there are batches beside it.
func (l *Log) Exists(ctx context.Context) (bool, error) {
	id, err := l.ID(ctx)
	if errors.Is(err, store.ErrDamaged) || errors.Is(err, store.ErrSetup) {
		if files, listErr := l.From(ctx, 0, 1); listErr == nil && len(files) == 0 {
			return false, nil
		}
	}
	return id != "", err
}

// Create gives the log the identity id unless it already has one, and returns the log's identity.
func (l *Log) Create(ctx context.Context, id string) (string, error) {
	meta := Meta{Format: FormatVersion, ID: id, CreatedAt: l.Clock.Now().UTC()}
	_, err := store.PutJSON(ctx, l.Store, l.metaKey(), meta, store.Condition{Absent: true})
	if errors.Is(err, store.ErrCondition) {
		return l.ID(ctx)
	}
	return id, err
}

// The levels of a log. Level 0 holds the batches.
const (
	SnapshotLevel   = 1
	FirstRangeLevel = 2
	LastRangeLevel  = 8
)

// Newest returns the last batch that any of the files holds.
func Newest(files []File) (last batch.Number) {
	for _, f := range files {
		last = max(last, f.Last)
	}
	return last
}

// File is one LTX file in the store.
type File struct {
	Key         string
	Level       int
	First, Last batch.Number
	Size        int64 // 0 for the marker of an expired fence
}

// Holds checks that h is the header that the file's name promises.
func (f File) Holds(h batch.Header) error {
	if h.First != f.First || h.Last != f.Last {
		return fmt.Errorf("%w: it holds other TXIDs than its name says", batch.ErrDamaged)
	}
	return nil
}

func (l *Log) levelDir(level string) string { return l.Name + "/" + level + "/" }

// foreignDir holds the levels of a directory that Litestream wrote. Their names are not padded.
const foreignDir = "/ltx"

func (l *Log) batchDir() string {
	if l.Foreign && strings.HasSuffix(l.Name, foreignDir) {
		return l.levelDir("0")
	}
	return l.levelDir("0000")
}

// FileOf names the file of a level that holds the batches from first to last.
func (l *Log) FileOf(level int, first, last batch.Number) File {
	key := l.levelDir(fmt.Sprintf("%04d", level)) + ltx.FormatFilename(first.MinTXID(), last.MaxTXID())
	return File{Key: key, Level: level, First: first, Last: last}
}

// TXID is the last TXID of batch n.
func (l *Log) TXID(n batch.Number) uint64 { return batch.Header{Last: n, Foreign: l.Foreign}.TXID() }

// Find reports whether there is a log to read. It recognizes Litestream's, in a
// bucket or in a directory, and adjusts l to it.
func (l *Log) Find(ctx context.Context) (bool, error) {
	if id, err := l.ID(ctx); id != "" || err != nil {
		return id != "", err
	}
	for _, name := range []string{l.Name, l.Name + foreignDir} {
		foreign := Log{Store: l.Store, Name: name, Clock: l.Clock, Parallel: l.Parallel, Foreign: true}
		files, err := foreign.All(ctx)
		if err != nil {
			return false, err
		}
		if newest := len(files) - 1; newest >= 0 {
			// A log of ours that has lost its meta.json is still worth restoring.
			header, err := foreign.Header(ctx, files[newest])
			foreign.Foreign = header.Foreign
			*l = foreign
			return err == nil, err
		}
	}
	return false, nil
}

// Key is the key of batch n, which is known before the batch exists.
func (l *Log) Key(n batch.Number) string {
	if l.Foreign {
		return l.batchDir() + ltx.FormatFilename(ltx.TXID(n+1), ltx.TXID(n+1))
	}
	return l.FileOf(0, n, n).Key
}

// From lists at most limit batches, starting at n. A limit of 0 means all.
func (l *Log) From(ctx context.Context, n batch.Number, limit int) ([]File, error) {
	after := ""
	if n > 0 {
		after = l.Key(n - 1)
	}
	return l.list(ctx, l.batchDir(), after, limit)
}

// All lists the files of every level.
func (l *Log) All(ctx context.Context) ([]File, error) {
	all, err := l.From(ctx, 0, 0)
	if err != nil {
		return nil, err
	}
	levels, err := l.Store.Dirs(ctx, l.Name+"/")
	if err != nil {
		return nil, err
	}
	// A file is merged upward, or into a snapshot, before it is deleted. So listing the
	// levels upward, and the snapshots last, misses no batch during a compaction.
	if i := slices.Index(levels, "0001"); i >= 0 && !l.Foreign {
		levels = append(slices.Delete(levels, i, i+1), "0001")
	}
	for _, level := range levels {
		if n, ok := l.parseLevel(level); !ok || n == 0 {
			continue
		}
		files, err := l.list(ctx, l.levelDir(level), "", 0)
		if err != nil {
			return nil, err
		}
		all = append(all, files...)
	}
	return all, nil
}

// pastForeignKeys is the size of a page once a listing has met an object that is not ours.
const pastForeignKeys = 1000

// list skips objects that are not ours, and does not count them toward limit.
func (l *Log) list(ctx context.Context, dir, after string, limit int) ([]File, error) {
	var files []File
	for page := limit; ; page = max(limit, pastForeignKeys) {
		entries, err := l.Store.List(ctx, dir, after, page)
		if err != nil {
			return nil, err
		}
		for _, e := range entries {
			if f, ok := l.parseKey(e.Key); ok {
				f.Size = e.Size
				files = append(files, f)
			}
			if limit > 0 && len(files) == limit {
				return files, nil
			}
			after = e.Key
		}
		if limit == 0 || len(entries) < page {
			return files, nil
		}
	}
}

// Put adds batch n if its key is free, and otherwise returns store.ErrCondition.
func (l *Log) Put(ctx context.Context, n batch.Number, body *io.SectionReader) error {
	_, err := l.Store.Put(ctx, l.Key(n), body, store.Condition{Absent: true})
	return err
}

// ErrExpired says that a batch's key holds only the marker of an expired fence.
var ErrExpired = errors.New("the batch has expired")

// Gone reports whether err says that a file is not there, or has been pruned.
func Gone(err error) bool { return errors.Is(err, store.ErrNotFound) || errors.Is(err, ErrExpired) }

// statBytes is enough to describe a small batch in one request.
const statBytes = 32 << 10

// Stat describes batch n from the two ends of its file.
func (l *Log) Stat(ctx context.Context, n batch.Number) (batch.Info, error) {
	key := l.Key(n)
	// A plain GET, because a ranged one fails on an empty marker.
	obj, err := l.Store.Get(ctx, key)
	if err != nil {
		return batch.Info{}, err
	}
	head, err := readSome(obj, statBytes)
	if err != nil {
		return batch.Info{}, fmt.Errorf("read %s: %w", key, err)
	}
	if obj.Size == 0 {
		return batch.Info{}, fmt.Errorf("%s: %w", key, ErrExpired)
	}
	trailer := head
	if obj.Size > statBytes {
		end, err := l.Store.GetRange(ctx, key, obj.Size-ltx.TrailerSize, ltx.TrailerSize)
		if err == nil {
			trailer, err = readSome(end, ltx.TrailerSize)
		}
		if err != nil {
			return batch.Info{}, fmt.Errorf("read %s: %w", key, err)
		}
	}
	info, err := batch.Peek(head, trailer)
	if err != nil {
		return batch.Info{}, fmt.Errorf("%s: %w", key, err)
	}
	return info, nil
}

func readSome(obj *store.Object, limit int64) ([]byte, error) {
	defer obj.Close()
	b := make([]byte, min(obj.Size, limit))
	_, err := io.ReadFull(obj, b)
	return b, err
}

// Head describes the newest batch. It returns store.ErrNotFound if there is none.
func (l *Log) Head(ctx context.Context) (batch.Info, error) {
	files, err := l.From(ctx, 0, 0)
	if err != nil {
		return batch.Info{}, err
	}
	if len(files) == 0 {
		return batch.Info{}, store.ErrNotFound
	}
	return l.Stat(ctx, files[len(files)-1].Last)
}
