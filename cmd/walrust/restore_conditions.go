package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/locate"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/restore"
)

// restoreConditions are the flags that let a script run restore at every start.
type restoreConditions struct {
	ifDBNotExists, ifReplicaExists bool
}

// skippedRestore is the report of a restore that had nothing to do.
type skippedRestore struct {
	Path    string `json:"path"`
	Skipped string `json:"skipped"` // db_exists or no_replica
	Detail  string `json:"detail"`
}

// restore is restore.ToFile, unless a condition says that there is nothing to do.
func (c restoreConditions) restore(ctx context.Context, url, path string, options restore.ToFileOptions) (restore.ToFileResult, *skippedRestore, error) {
	// This comes before any request, so that a restart does not depend on the store.
	if skip := c.skipExisting(path); skip != nil {
		return restore.ToFileResult{}, skip, nil
	}
	// Force must not replace a database that appears during the download.
	first := options
	first.Force = options.Force && !c.ifDBNotExists
	result, err := restore.ToFile(ctx, url, path, first)
	if errors.Is(err, fs.ErrExist) {
		if skip := c.skipExisting(path); skip != nil {
			return result, skip, nil
		}
		if options.Force && !first.Force { // a WAL or journal has outlived its database
			result, err = restore.ToFile(ctx, url, path, options)
		}
	}
	if c.ifReplicaExists && (errors.Is(err, restore.ErrNoDatabase) || errors.Is(err, restore.ErrEmpty)) {
		return result, &skippedRestore{path, "no_replica", err.Error()}, nil
	}
	if err == nil && c.ifDBNotExists && !options.DryRun {
		if err := recordRestore(ctx, url, result, options); err != nil {
			fmt.Fprintf(os.Stderr, "walrust: %s is restored, but will be refused if it is written before walrust opens it: %v\n", result.Path, err)
		}
	}
	return result, nil, err
}

// recordRestore lets a node ship what its application writes to the restored file before the node has started.
func recordRestore(ctx context.Context, url string, result restore.ToFileResult, options restore.ToFileOptions) error {
	log, err := locate.Log(ctx, url, options.Endpoint, options.Region)
	if err != nil {
		return err
	}
	defer store.Close(log.Store)
	if log.Foreign {
		return nil // no node writes Litestream's log
	}
	var restored sidefile.Restored
	if restored.ID, err = log.ID(ctx); err != nil {
		return err
	}
	if restored.Checksum, err = ltx.ParseChecksum(result.Checksum); err != nil {
		return err
	}
	return sidefile.SaveRestored(result.Path, restored)
}

// skipExisting applies --if-db-not-exists. What is not a file, such as the directory that
// Docker makes for a missing bind mount, is left for the restore to refuse.
func (c restoreConditions) skipExisting(path string) *skippedRestore {
	info, err := os.Stat(path)
	if !c.ifDBNotExists || err != nil || !info.Mode().IsRegular() {
		return nil
	}
	skip := &skippedRestore{path, "db_exists", path + " already exists"}
	if info.Size() == 0 {
		skip.Detail += ", though it is empty: remove it to have it restored"
	}
	return skip
}
