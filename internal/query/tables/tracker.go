// Package tables says which tables a set of written pages has changed.
//
// If a table has the same root as before, and no page that can now be reached from
// that root was written, then it has the same rows. So the new state and the two
// schemas decide, whatever was freed, reused or moved in between. Where that cannot
// be shown, the table counts as changed.
//
// Package feed calls it. A Tracker serves one goroutine, and has no locks.
package tables

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
)

// Schema is reported as changed when any definition has.
const Schema = "sqlite_schema"

// defaultMaxReads bounds the pages that one stage of one search reads.
const defaultMaxReads = 4096

// Tracker follows one database from state to state. The zero value is at an empty
// database. After an error it must not be used again.
type Tracker struct {
	pageCache
	schema
	cookie   uint32
	maxReads int // if not the default
}

// At returns a tracker that is at image.
func At(image Image) (*Tracker, error) {
	t := &Tracker{}
	if image.PageCount == 0 {
		return t, nil
	}
	r, err := newReader(image, &t.pageCache)
	if err == nil {
		t.cookie = r.cookie
		t.schema, err = r.schema()
	}
	if err != nil {
		return nil, fmt.Errorf("read the schema: %w", err)
	}
	return t, nil
}

// All names every table and view, and Schema.
func (t *Tracker) All() []string {
	return sorted(append(slices.Collect(maps.Keys(t.tables)), Schema))
}

func sorted(names []string) []string {
	slices.Sort(names)
	return slices.Compact(names)
}

// Advance moves to image, which differs only in the written pages, and names what has
// changed. With midway, the answer also holds for a consumer that last saw a state in between,
// provided that written has every page that was written on the way.
func (t *Tracker) Advance(image Image, written *Set, midway bool) ([]string, error) {
	for pgno := range written.all() {
		t.forget(pgno)
	}
	r, err := newReader(image, &t.pageCache)
	if err != nil {
		return nil, err
	}
	old := t.schema
	var unsure []string
	if midway && r.cookie != t.cookie {
		unsure = t.All()
	}
	t.cookie = r.cookie
	if old.tables == nil || slices.ContainsFunc(old.pages, written.has) {
		if t.schema, err = r.schema(); err != nil {
			return nil, fmt.Errorf("read the schema: %w", err)
		}
	}
	if unsure != nil {
		return sorted(append(unsure, t.All()...)), nil
	}

	s := search{reader: r, schema: t.schema, written: written, found: redefined(old, t.schema)}
	for pgno := range written.all() {
		if pgno <= image.PageCount && !r.isPointerMap(pgno) {
			s.orphans.Add(pgno)
		}
	}
	for _, pgno := range t.pages {
		s.orphans.take(pgno)
	}
	if err := s.run(cmp.Or(t.maxReads, defaultMaxReads)); err != nil {
		return nil, err
	}
	return t.withVirtual(s.found), nil
}

func redefined(old, next schema) map[string]bool {
	found := map[string]bool{}
	for _, pair := range [][2]schema{{old, next}, {next, old}} {
		for name, t := range pair[0].tables {
			if other := pair[1].tables[name]; other == nil || other.definition != t.definition {
				found[name], found[Schema] = true, true
			} else if other.root != t.root {
				found[name] = true
			}
		}
	}
	return found
}

// withVirtual lists the found tables, and each virtual table that has a shadow table
// among them. SQLite names the shadow tables of NAME as NAME_suffix.
func (t *Tracker) withVirtual(found map[string]bool) []string {
	names := []string{}
	for name := range found {
		names = append(names, name)
		for cut, r := range name {
			if owner := t.tables[name[:cut]]; r == '_' && owner != nil && owner.virtual {
				names = append(names, name[:cut])
			}
		}
	}
	return sorted(names)
}
