package main

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
)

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
	if found, err := log.Find(ctx); err != nil || found {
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
	return nil, fmt.Errorf("there is no database at %s (it has no meta.json and no LTX files): check the URL", where)
}

// databaseNames lists the logs in a replica.
func databaseNames(ctx context.Context, s store.Store) ([]string, error) {
	dirs, err := s.Dirs(ctx, "")
	if err != nil {
		return nil, err
	}
	var names []string
	for _, name := range slices.DeleteFunc(dirs, config.Reserved) {
		if id, err := ltxlog.New(s, name).ID(ctx); err != nil {
			return nil, err
		} else if id != "" {
			names = append(names, name)
		}
	}
	return names, nil
}
