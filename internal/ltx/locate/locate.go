// Package locate opens the replica or the database that a user's URL names, and explains
// a URL that names none. The command and the user API of election, shipper, restore
// and vfs/remote call it.
package locate

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/location"
)

// ErrNoDatabase says that the store answered, and has no database of the name asked for.
var ErrNoDatabase = errors.New("there is no such database")

// NoDatabasef returns an error that matches ErrNoDatabase, and has only the given text.
func NoDatabasef(format string, args ...any) error {
	return noDatabaseError(fmt.Sprintf(format, args...))
}

type noDatabaseError string

func (e noDatabaseError) Error() string { return string(e) }
func (noDatabaseError) Unwrap() error   { return ErrNoDatabase }

// Replica opens the store at url. An empty endpoint or region is taken from the URL or
// the environment. The caller closes the store with store.Close.
func Replica(ctx context.Context, url, endpoint, region string) (store.Store, error) {
	where, err := config.Locate(url, endpoint, region, os.Getenv)
	if err != nil {
		return nil, err
	}
	return where.Open(ctx)
}

// Log opens the log at url, which is a replica's URL followed by the name of a database.
// It fails if there is no such log. The caller closes the log's store with store.Close.
func Log(ctx context.Context, url, endpoint, region string) (*ltxlog.Log, error) {
	where, err := config.Locate(url, endpoint, region, os.Getenv)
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
	found, err := log.Find(ctx)
	if found && err == nil {
		return log, nil
	}
	defer store.Close(s)
	if err != nil {
		return nil, err
	}

	// People often leave the database's name off the URL, or misspell it.
	if names := databasesAt(ctx, where); len(names) > 0 {
		// This is not ErrNoDatabase, which a caller may take for a first boot.
		return nil, fmt.Errorf("%s is a replica, not a database: add one of these to it: /%s", where, strings.Join(names, ", /"))
	}
	if names, _ := Databases(ctx, s); len(names) > 0 && !slices.Contains(names, name) {
		return nil, NoDatabasef("%s has no database %q; it has: %s", replica, name, strings.Join(names, ", "))
	}
	return nil, NoDatabasef("there is no database at %s (it has no meta.json and no LTX files): check the URL", where)
}

// databasesAt is for hints only, so it returns no names in place of an error.
func databasesAt(ctx context.Context, where location.Location) []string {
	s, err := where.Open(ctx)
	if err != nil {
		return nil
	}
	defer store.Close(s)
	names, _ := Databases(ctx, s)
	return names
}

// parallelLookups is how many directories Databases looks into at once.
const parallelLookups = 16

// Databases lists the names of the logs in a replica, and passes over other directories.
func Databases(ctx context.Context, s store.Store) ([]string, error) {
	dirs, err := s.Dirs(ctx, "")
	if err != nil {
		return nil, err
	}
	dirs = slices.DeleteFunc(dirs, func(name string) bool { return config.Reserved(name) || config.CheckKeyPart("name", name) != nil })
	var names []string
	for group := range slices.Chunk(dirs, parallelLookups) {
		found, errs := make([]bool, len(group)), make([]error, len(group))
		var lookups sync.WaitGroup
		for i, name := range group {
			lookups.Go(func() { found[i], errs[i] = ltxlog.New(s, name).Exists(ctx) })
		}
		lookups.Wait()
		for i, name := range group {
			if errs[i] != nil {
				return nil, errs[i]
			} else if found[i] {
				names = append(names, name)
			}
		}
	}
	return names, nil
}
