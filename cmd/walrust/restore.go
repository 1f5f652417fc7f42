package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/walrust-go/walrust/internal/capture"
	"github.com/walrust-go/walrust/internal/durable"
	"github.com/walrust-go/walrust/internal/ltxlog"
	"github.com/walrust-go/walrust/internal/node"
	"github.com/walrust-go/walrust/internal/restore"
)

type restored struct {
	Path      string    `json:"path"`
	TXID      uint64    `json:"txid"`
	Epoch     uint64    `json:"epoch"`
	Timestamp time.Time `json:"timestamp"`
	Checksum  string    `json:"checksum"`
	Bytes     int64     `json:"bytes"`
}

func newRestore(c *common) *cobra.Command {
	var output string
	var force bool
	cmd := &cobra.Command{
		Use:     "restore -o FILE [--force] URL/DB",
		Short:   "Write the latest state of a database to a plain SQLite file",
		Example: "  walrust restore -o copy.db s3://bucket/prefix/app.db",
		Args:    oneArgument("URL/DB"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if output == "" {
				return errors.New("restore needs a file to write: add -o FILE")
			}
			log, err := c.openLog(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			r, err := restoreFile(cmd.Context(), log, output, force)
			if err != nil {
				return err
			}
			return c.print(r, func() {
				fmt.Printf("restored %s: %d bytes at TXID %d, as of %s\n", r.Path, r.Bytes, r.TXID, r.Timestamp.Format(time.RFC3339))
			})
		},
	}
	cmd.Flags().StringVarP(&output, "output", "o", "", "the file to write")
	cmd.Flags().BoolVar(&force, "force", false, "replace the file if it exists")
	return cmd
}

// openLog opens URL/DB, which must hold a database.
func (c *common) openLog(ctx context.Context, url string) (*ltxlog.Log, error) {
	where, err := c.locate(url)
	if err != nil {
		return nil, err
	}
	replica, name, err := where.Split()
	if err != nil {
		return nil, err
	}
	s, err := replica.Open(ctx)
	if err != nil {
		return nil, err
	}
	log := ltxlog.New(s, name)
	if id, err := log.ID(ctx); err != nil || id != "" {
		return log, err
	}
	// People often leave the database's name off the URL, or misspell it.
	if inside, err := where.Open(ctx); err == nil {
		if names, _ := databaseNames(ctx, inside); len(names) > 0 {
			return nil, fmt.Errorf("%s is a replica, not a database: add one of these to it: /%s", where, strings.Join(names, ", /"))
		}
	}
	if names, _ := databaseNames(ctx, s); len(names) > 0 && !slices.Contains(names, name) {
		return nil, fmt.Errorf("%s has no database %q; it has: %s", replica, name, strings.Join(names, ", "))
	}
	return nil, fmt.Errorf("there is no database at %s (it has no meta.json): check the URL", where)
}

// companions would be replayed over a new file, and corrupt it.
var companions = []string{"-wal", "-shm", "-journal"}

func restoreFile(ctx context.Context, log *ltxlog.Log, path string, force bool) (restored, error) {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		path = resolved
	}
	if err := checkTarget(path, force); err != nil {
		return restored{}, err
	}
	file, err := durable.Create(path, 0o644)
	if err != nil {
		return restored{}, fmt.Errorf("write beside %s: %w", path, err)
	}
	defer file.Discard()
	image := &restore.Image{File: file.File}
	progress, done := showProgress()
	err = restore.Replay(ctx, log, image, progress)
	done()
	if errors.Is(err, restore.ErrEmpty) {
		return restored{}, fmt.Errorf("%s has never been written to, so there is nothing to restore", log.Name)
	} else if err != nil {
		return restored{}, fmt.Errorf("restore %s, with nothing written: %w", log.Name, err)
	}
	if err := publish(file, path, force); err != nil {
		return restored{}, err
	}
	head := image.Head
	return restored{Path: path, TXID: head.Position().TXID(), Epoch: head.Epoch, Timestamp: head.Time(),
		Checksum: head.Post.String(), Bytes: int64(head.PageCount) * int64(head.PageSize)}, nil
}

func publish(file *durable.File, path string, force bool) error {
	// Again, since the download may have been long.
	if err := errors.Join(checkTarget(path, force), file.Sync()); err != nil {
		return err
	}
	if old, err := os.Stat(path); err == nil {
		if err := file.Chmod(old.Mode().Perm()); err != nil {
			return err
		}
	}
	err := capture.Forget(path)
	for _, suffix := range companions {
		err = errors.Join(err, os.RemoveAll(path+suffix))
	}
	if err = errors.Join(err, durable.SyncDir(filepath.Dir(path))); err != nil {
		return err
	}
	if force {
		return file.Replace()
	}
	return file.Link()
}

func checkTarget(path string, force bool) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file: give -o the name of a file", path)
	}
	for _, used := range []string{path, path + "-shm", node.BoardPath(path)} {
		if lockedByAnother(used) {
			return fmt.Errorf("%s is open in another process: stop that first, or restore to another file", path)
		}
	}
	if force {
		return nil
	}
	for _, suffix := range []string{"", "-wal", "-journal"} {
		if info, err := os.Lstat(path + suffix); err == nil && (suffix == "" || info.Size() > 0) {
			return fmt.Errorf("%s already exists: pick another name, or add --force to replace it", path+suffix)
		}
	}
	return nil
}

func lockedByAnother(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	probe := unix.Flock_t{Type: unix.F_WRLCK, Whence: io.SeekStart}
	return unix.FcntlFlock(file.Fd(), unix.F_GETLK, &probe) == nil && probe.Type != unix.F_UNLCK
}

// showProgress draws a line on a terminal, until done clears it.
func showProgress() (progress restore.Progress, done func()) {
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		return nil, func() {}
	}
	var drawn time.Time
	return func(read, total int64) {
		if time.Since(drawn) > 100*time.Millisecond {
			drawn = time.Now()
			fmt.Fprintf(os.Stderr, "\r\x1b[K%.1f of %.1f MB", float64(read)/1e6, float64(total)/1e6)
		}
	}, func() { fmt.Fprint(os.Stderr, "\r\x1b[K") }
}
