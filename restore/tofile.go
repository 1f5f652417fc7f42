package restore

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/locate"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/durable"
)

// ToFileOptions are the options of ToFile. The zero value restores the newest state to a
// file that does not exist yet.
type ToFileOptions struct {
	// Endpoint and Region locate an S3-compatible store. The defaults come from the URL,
	// then $WALRUST_ENDPOINT and $WALRUST_REGION, then as in the AWS CLI.
	Endpoint, Region string
	// TXID is the last transaction that the file may hold, and Timestamp is the latest time
	// that it may show. Set at most one. The restore stops at the last point that is no later.
	TXID      uint64
	Timestamp time.Time
	// Force replaces the file if it exists. A file that is in use is never replaced.
	Force bool
	// DryRun writes nothing, and fills ToFileResult.Plan. The path may then be empty.
	DryRun bool
	// Progress, if set, is called with the bytes read so far, one call at a time. It starts
	// again from 0 if the restore has to take another route.
	Progress func(done, total int64)
}

// ToFileResult describes the restored database. Its JSON is that of `walrust restore --json`.
type ToFileResult struct {
	// Path is the file. If it was given as a symbolic link, this is the link's target,
	// except in a dry run.
	Path string `json:"path"`
	// TXID, Epoch and Timestamp are those of the point reached.
	TXID      uint64    `json:"txid"`
	Epoch     uint64    `json:"epoch"`
	Timestamp time.Time `json:"timestamp"`
	// Checksum is the database's LTX checksum, in hexadecimal. It is empty in a dry run,
	// and if the log records none.
	Checksum string `json:"checksum,omitempty"`
	// Bytes is the size of the database.
	Bytes int64 `json:"bytes"`
	// Plan lists, in a dry run, the objects that a restore would read.
	Plan []Object `json:"plan,omitempty"`
}

// Object is one file of a log in the bucket.
type Object struct {
	// Key is relative to the replica.
	Key   string `json:"key"`
	Bytes int64  `json:"bytes"`
}

// ToFile writes the database at url to a plain SQLite file at path, as it is now or as it was.
//
// The file appears whole and synced, or not at all. It is built under a temporary name in
// the same directory. When Force replaces a file, the new one takes its permissions, and the
// old one's -wal, -shm and -journal files and walrust's records of it are removed.
//
// Without Force, ToFile refuses a path that exists or has a WAL or journal with content beside
// it. The error matches fs.ErrExist, whether or not the file is in use. Of several such calls
// for one path, in any processes, one succeeds and the others leave its database alone.
//
// Even with Force, ToFile refuses a path that this process has open or another process has
// locked. Do not open the path while a call with Force or DryRun runs, or create it by other
// means while any call runs.
//
// The errors ErrNoDatabase, ErrEmpty, ErrTooEarly and ErrHole say why the replica cannot give
// the point asked for.
func ToFile(ctx context.Context, url, path string, options ToFileOptions) (ToFileResult, error) {
	switch {
	case path == "" && !options.DryRun:
		return ToFileResult{}, errors.New("the path to restore to is empty: give the name of a file, or set DryRun")
	case options.TXID != 0 && !options.Timestamp.IsZero():
		return ToFileResult{}, errors.New("a restore has one goal: set TXID or Timestamp, not both")
	}
	log, err := locate.Log(ctx, url, options.Endpoint, options.Region)
	if err != nil {
		return ToFileResult{}, err
	}
	defer store.Close(log.Store)
	run := writeFile
	if options.DryRun {
		run = planFile
	}
	result, err := run(ctx, log, path, options)
	if errors.Is(err, ErrEmpty) {
		err = &wordedError{log.Name + " has never been written to, so there is nothing to restore", ErrEmpty}
	}
	return result, err
}

func (o ToFileOptions) goal() Goal { return Goal{TXID: o.TXID, Time: o.Timestamp, Strict: true} }

// planFile is the dry run of writeFile.
func planFile(ctx context.Context, log *ltxlog.Log, path string, options ToFileOptions) (ToFileResult, error) {
	if path != "" {
		if err := checkDestination(path, options.Force); err != nil {
			return ToFileResult{}, err
		}
	}
	chain, err := Plan(ctx, log, options.goal(), nil)
	if err != nil {
		return ToFileResult{}, err
	}
	header, err := log.Header(ctx, chain[len(chain)-1])
	if err != nil {
		return ToFileResult{}, err
	}
	result := describeFile(path, batch.Info{Header: header})
	for _, f := range chain {
		result.Plan = append(result.Plan, Object{Key: f.Key, Bytes: f.Size})
	}
	return result, nil
}

func writeFile(ctx context.Context, log *ltxlog.Log, path string, options ToFileOptions) (ToFileResult, error) {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		path = resolved
	}
	if err := checkFree(path, options.Force); err != nil {
		return ToFileResult{}, err
	}
	var file *durable.File
	access, err := durable.DatabaseAccess(path)
	if err == nil {
		file, err = durable.CreateWith(path, access)
	}
	if err != nil {
		return ToFileResult{}, fmt.Errorf("write beside %s: %w", path, err)
	}
	defer file.Discard()
	if err := checkLocked(ctx, path, options.Force); err != nil {
		return ToFileResult{}, err
	}
	image := &Image{File: file.File, NoSums: true}
	if err := ReplayTo(ctx, log, options.goal(), image, options.Progress); err != nil {
		return ToFileResult{}, fmt.Errorf("restore %s, with nothing written: %w", log.Name, err)
	}
	if err := publish(ctx, file, path, options.Force); err != nil {
		return ToFileResult{}, err
	}
	sidefile.SetLogAttribute(path, sidefile.NoLog)
	return describeFile(path, image.Head), nil
}

func describeFile(path string, head batch.Info) ToFileResult {
	result := ToFileResult{Path: path, TXID: head.TXID(), Epoch: head.Epoch, Timestamp: head.Time(), Bytes: databaseBytes(head.Header)}
	if head.Post != 0 {
		result.Checksum = head.Post.String()
	}
	return result
}

func databaseBytes(h batch.Header) int64 { return int64(h.PageCount) * int64(h.PageSize) }

// wordedError matches a sentinel in errors.Is, without repeating the sentinel's text.
type wordedError struct {
	text     string
	sentinel error
}

func (e *wordedError) Error() string { return e.text }
func (e *wordedError) Unwrap() error { return e.sentinel }
