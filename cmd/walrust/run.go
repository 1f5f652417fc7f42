package main

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/mattn/go-sqlite3"
	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/node"
	"github.com/walrust-go/walrust/internal/supervise"
	"github.com/walrust-go/walrust/internal/supervise/monitor"
	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/internal/sys/proctree"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/vfs"
)

// exitStatus is the error of a command that has said all it has to, and ends with this status.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprint("exit status ", int(s)) }

func newRun(c *common) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run --replica URL [options] FILE... [-- COMMAND...]",
		Short: "Replicate, and fail over, an application that does not load walrust",
		Long: "Replicate files that an application writes with its own SQLite.\n\n" +
			"With a COMMAND: restore the files, wait as a standby, and run the command only while this node leads.\n" +
			"It gets the signals and the standard streams, and its exit status is walrust's.\n" +
			"Without one: run beside the application until SIGINT or SIGTERM. What it writes while\n" +
			"this node does not lead is rescued and undone.\n\n" +
			"Either way durability is async, and the last commits are flushed before the lease is handed over.",
		Example: "  walrust run --replica s3://bucket/prefix app.db -- ./server --port 8080\n" +
			"  walrust run --replica s3://bucket/prefix app.db",
		DisableFlagsInUseLine: true,
	}
	flags := addNodeFlags(cmd, c)
	stopTimeout := cmd.Flags().Duration("stop-timeout", supervise.HandoverTimeout, fmt.Sprintf(
		"how long the command has to end after SIGTERM or SIGINT before it is killed; a handover allows at most %s", supervise.HandoverTimeout))
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error {
		return fmt.Errorf("%w; a command and its own flags go after --", err)
	})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		files, command := args, []string(nil)
		if dash := cmd.ArgsLenAtDash(); dash >= 0 {
			files, command = args[:dash], args[dash:]
		}
		switch {
		case len(files) == 0:
			return fmt.Errorf("run takes at least one FILE; usage: %s", cmd.UseLine())
		case command != nil && len(command) == 0:
			return errors.New("no COMMAND follows --: add one, or leave out -- to run beside the application")
		case *stopTimeout <= 0:
			return errors.New("--stop-timeout must be above zero")
		}
		uris, err := runURIs(flags, files, command != nil)
		if err != nil {
			return err
		}
		node.ExpectOutsideWriters()
		if command == nil {
			return runSidecar(cmd.Context(), uris)
		}
		// The supervisor has its own use for signals.
		return runCommand(context.WithoutCancel(cmd.Context()), files, uris, command, *stopTimeout)
	}
	return cmd
}

func newRunMonitor() *cobra.Command {
	return &cobra.Command{Use: monitor.Subcommand, Short: "The second process of run", Hidden: true,
		RunE: func(*cobra.Command, []string) error { return exitStatus(monitor.Main()) }}
}

// runURIs refuses what cannot be kept for a writer without the shim, and returns each file's URI.
func runURIs(flags nodeFlags, files []string, hasCommand bool) (uris []string, err error) {
	options, err := flags.check(files)
	switch {
	case err != nil:
		return nil, err
	case options.Durability != config.Async:
		return nil, fmt.Errorf("run has only durability=async, not %s: the application commits with its own SQLite, so walrust cannot "+
			"make a commit wait. Give --durability async, or have the application load walrust", options.Durability)
	case options.DurableReads:
		return nil, errors.New("run has only reads=local: the application reads with its own SQLite, so walrust cannot " +
			"make a read wait. Give --reads local, or have the application load walrust")
	case hasCommand && options.Role == config.RoleFollower:
		return nil, errors.New("a node with role=follower never leads, so the command would never start: " +
			"use role=auto, or keep a file up to date for readers with `walrust follow`")
	}
	for _, file := range files {
		if options.ID == "" && !sameDirectory(file, files[0]) {
			return nil, fmt.Errorf("%s and %s are in different directories, which makes them two nodes that compete for the lease: "+
				"add --node with an id that no other machine uses", files[0], file)
		}
		uri, err := flags.uri(file, options.Address)
		if err != nil {
			return nil, err
		}
		uris = append(uris, uri)
	}
	return uris, nil
}

// sameDirectory reports false only if both files' directories exist, and differ.
func sameDirectory(a, b string) bool {
	directoryOf := func(file string) (os.FileInfo, error) {
		target, _ := filepath.EvalSymlinks(file) // the file need not exist yet
		return os.Stat(filepath.Dir(cmp.Or(target, file)))
	}
	first, errA := directoryOf(a)
	second, errB := directoryOf(b)
	return errA != nil || errB != nil || os.SameFile(first, second)
}

// openAll opens the files side by side, which restores them, and sends the result. The
// connections stay open until the process ends, so that no file is parked.
func openAll(uris []string) <-chan error {
	results, opened := make(chan error, len(uris)), make(chan error, 1)
	for _, uri := range uris {
		go func() {
			db, err := sql.Open("sqlite3", uri)
			if err == nil {
				err = db.Ping()
			}
			if cause, ok := errors.AsType[sqlite3.Error](err); ok && cause.Code == sqlite3.ErrCantOpen {
				err = errors.New("a file cannot be replicated, for the reason above")
			}
			results <- err
		}()
	}
	go func() {
		for range uris {
			if err := <-results; err != nil {
				opened <- err
				return
			}
		}
		opened <- nil
	}()
	return opened
}

func runSidecar(ctx context.Context, uris []string) (err error) {
	defer func() { err = errors.Join(err, vfs.Shutdown(context.WithoutCancel(ctx))) }()
	if os.Getpid() == 1 {
		go proctree.ReapOrphans(ctx, func(int) bool { return false })
	}
	select {
	case <-ctx.Done():
		return nil
	case err := <-openAll(uris):
		if err != nil {
			return err
		}
	}
	files, err := node.OpenFiles()
	if err == nil {
		supervise.Sidecar(ctx, files)
	}
	return err
}

func runCommand(ctx context.Context, paths, uris, command []string, stopTimeout time.Duration) error {
	supervisor, err := supervise.New(command, stopTimeout)
	if cause, ok := errors.AsType[supervise.StartError](err); ok {
		report.Errorf("%v", cause)
		return exitStatus(cause.Status())
	} else if err != nil {
		return err
	}
	// The application would make its own directory on a new disk, but it starts after the restore.
	for _, path := range paths {
		if err := durable.MkdirAllForUser(filepath.Dir(path)); err != nil {
			return fmt.Errorf("create the directory of %s: %w", path, err)
		}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go supervisor.ReapOrphans(ctx)

	var files *node.Files
	opened, err := supervisor.AwaitOpen(openAll(uris))
	if opened {
		files, err = node.OpenFiles()
	}
	if files == nil {
		return errors.Join(err, vfs.Shutdown(ctx))
	}
	status, err := supervisor.Run(files)
	if err := errors.Join(err, files.Stop(ctx)); err != nil {
		if status != 0 {
			report.Errorf("the command ended with %v", exitStatus(status))
		}
		return err
	}
	return exitStatus(status)
}
