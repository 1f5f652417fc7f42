package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/node"
	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/restore"
)

type restored struct {
	Path      string    `json:"path"`
	TXID      uint64    `json:"txid"`
	Epoch     uint64    `json:"epoch"`
	Timestamp time.Time `json:"timestamp"`
	Checksum  string    `json:"checksum,omitempty"`
	Bytes     int64     `json:"bytes"`
	// Plan is set by a dry run.
	Plan []plannedFile `json:"plan,omitempty"`
}

type plannedFile struct {
	Key   string `json:"key"`
	Bytes int64  `json:"bytes"`
}

func describe(path string, head batch.Info) restored {
	r := restored{Path: path, TXID: head.TXID(), Epoch: head.Epoch, Timestamp: head.Time(), Bytes: int64(head.PageCount) * int64(head.PageSize)}
	if head.Post != 0 {
		r.Checksum = head.Post.String()
	}
	return r
}

func newRestore(c *common) *cobra.Command {
	var output, timestamp string
	goal := restore.Goal{Strict: true}
	var force, dryRun bool
	cmd := &cobra.Command{
		Use:   "restore -o FILE [--txid N | --timestamp TIME] [--force] [--dry-run] URL/DB",
		Short: "Write a database to a plain SQLite file, as it is now or as it was",
		Long: "Write a database to a plain SQLite file, as it is now or as it was.\n" +
			"It stops at the last restore point that is no later than asked, and reports which that is.\n" +
			"URL/DB may also be the replica URL of a Litestream 0.5 backup.",
		Example: "  walrust restore -o copy.db s3://bucket/prefix/app.db\n" +
			"  walrust restore -o copy.db --timestamp '10 minutes ago' s3://bucket/prefix/app.db",
		Args: oneArgument("URL/DB"),
	}
	flags := cmd.Flags()
	flags.StringVarP(&output, "output", "o", "", "the file to write")
	flags.Uint64Var(&goal.TXID, "txid", 0, "the last TXID that the file may hold")
	flags.StringVar(&timestamp, "timestamp", "", `the latest time that it may show: RFC 3339, or "10 minutes ago"`)
	flags.BoolVar(&force, "force", false, "replace the file if it exists")
	flags.BoolVar(&dryRun, "dry-run", false, "show the point and the objects that it needs, and write nothing")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		switch {
		case output == "" && !dryRun:
			return errors.New("restore needs a file to write: add -o FILE")
		case flags.Changed("txid") && flags.Changed("timestamp"):
			return errors.New("give --txid or --timestamp, not both")
		case flags.Changed("txid") && goal.TXID == 0:
			return errors.New("TXIDs begin at 1: `walrust log` lists them, and with no --txid you get the newest")
		case flags.Changed("timestamp"):
			if goal.Time, err = config.ParseTime(timestamp, time.Now()); err != nil {
				return err
			}
		}
		log, err := c.openLog(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		var r restored
		if dryRun {
			r, err = planRestore(cmd.Context(), log, goal, output, force)
		} else {
			r, err = restoreFile(cmd.Context(), log, goal, output, force)
		}
		if errors.Is(err, restore.ErrEmpty) {
			return fmt.Errorf("%s has never been written to, so there is nothing to restore", log.Name)
		} else if err != nil {
			return err
		}
		return c.print(r, r.print)
	}
	return cmd
}

func (r restored) print() {
	state := fmt.Sprintf("%d bytes at TXID %d, as of %s", r.Bytes, r.TXID, stamp(r.Timestamp))
	if r.Plan == nil {
		fmt.Printf("restored %s: %s\n", r.Path, state)
		return
	}
	var total int64
	for _, f := range r.Plan {
		fmt.Printf("%s  %d\n", f.Key, f.Bytes)
		total += f.Bytes
	}
	fmt.Printf("would restore %s, from %d objects of %d bytes in all\n", state, len(r.Plan), total)
}

func planRestore(ctx context.Context, log *ltxlog.Log, goal restore.Goal, path string, force bool) (restored, error) {
	if path != "" {
		if err := checkTarget(path, force); err != nil {
			return restored{}, err
		}
	}
	chain, err := restore.Plan(ctx, log, goal, nil)
	if err != nil {
		return restored{}, err
	}
	header, err := log.Header(ctx, chain[len(chain)-1])
	r := describe(path, batch.Info{Header: header})
	for _, f := range chain {
		r.Plan = append(r.Plan, plannedFile{f.Key, f.Size})
	}
	return r, err
}

// companions would be replayed over a new file, and corrupt it.
var companions = []string{"-wal", "-shm", "-journal"}

func restoreFile(ctx context.Context, log *ltxlog.Log, goal restore.Goal, path string, force bool) (restored, error) {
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
	image := &restore.Image{File: file.File, NoSums: true}
	progress, done := showProgress()
	err = restore.ReplayTo(ctx, log, goal, image, progress)
	done()
	if err != nil {
		return restored{}, fmt.Errorf("restore %s, with nothing written: %w", log.Name, err)
	}
	return describe(path, image.Head), publish(file, path, force)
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
	err := sidefile.Forget(path)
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
	for _, used := range []string{path, path + "-shm", node.ControlPath(path)} {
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
