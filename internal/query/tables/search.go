package tables

import (
	"cmp"
	"errors"
	"maps"
	"slices"
)

// maxHeight is SQLite's own limit on the depth of a b-tree.
const maxHeight = 20

// search finds the tables that own the written pages. It ends once each page has an
// owner, so it reads the leaves of a table only for an overflow page that was
// overwritten in place, to which no written page leads.
type search struct {
	*reader
	schema
	written   *Set
	orphans   Set // written pages with no owner yet
	found     map[string]bool
	stepsLeft int64 // bounds a walk, in case the pages form a cycle
}

// reach is how much of a b-tree a walk visits.
type reach int

const (
	treePages    reach = iota // without reading the leaves
	writtenCells              // and the overflow pages of written pages
	everything
)

// run fills s.found. Each of its three stages may read maxReads pages.
func (s *search) run(maxReads int) error {
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(s.tables)), func(name string) bool { return s.tables[name].root == 0 })
	s.readsLeft = maxReads + len(names) // a root costs each table one
	if err := s.findOwners(names, treePages); err != nil {
		return err
	}
	open := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return s.found[name] })
	if len(open) == 0 || s.orphans.count == 0 {
		return nil
	}
	s.readsLeft = maxReads
	if err := s.dropExplained(names); err != nil && !inconclusive(err) {
		return err
	}
	// Small tables first, so that a large one does not use up their reads.
	heights := map[string]int{}
	for _, name := range open {
		heights[name], _ = s.height(s.tables[name].root) // findOwners meets any error again
	}
	slices.SortStableFunc(open, func(a, b string) int { return cmp.Compare(heights[a], heights[b]) })
	s.readsLeft = maxReads
	return s.findOwners(open, everything)
}

func inconclusive(err error) bool {
	return errors.Is(err, errTooCostly) || errors.Is(err, ErrMalformed)
}

// findOwners marks each table that owns an orphan, or whose walk was inconclusive.
func (s *search) findOwners(names []string, how reach) error {
	for _, name := range names {
		before := s.orphans.count
		err := s.walkTree(s.tables[name].root, how)
		if err != nil && !inconclusive(err) {
			return err
		}
		if err != nil || s.orphans.count < before {
			s.found[name] = true
		}
	}
	return nil
}

// dropExplained removes the orphans that can be accounted for cheaply: free pages,
// overflow pages of the tables already found, and pages of indexes.
func (s *search) dropExplained(names []string) error {
	for pgno, hops := s.firstTrunk, uint32(0); pgno != 0 && s.orphans.count > 0 && hops < s.PageCount; hops++ {
		t, err := s.trunkAt(pgno)
		if err != nil {
			return err
		}
		s.orphans.take(pgno)
		for _, leaf := range t.leaves {
			s.orphans.take(leaf)
		}
		pgno = t.next
	}
	for _, name := range names {
		if s.found[name] {
			if err := s.walkTree(s.tables[name].root, writtenCells); err != nil {
				return err
			}
		}
	}
	// The tables' b-tree pages have their owners by now, so any other b-tree page is an index's.
	// An overflow page starts with a page number, whose first byte is no b-tree kind below 2^25.
	if s.PageCount < indexInterior<<24 {
		for pgno := range s.orphans.all() {
			page, err := s.read(pgno)
			if err != nil {
				return err
			}
			if isTreeKind(page[0]) {
				s.orphans.take(pgno)
			}
		}
	}
	for _, name := range names {
		for _, root := range s.tables[name].indexes {
			if err := s.walkTree(root, writtenCells); err != nil {
				return err
			}
		}
	}
	return nil
}

// height counts the levels above the leaves, which all lie at one depth.
func (s *search) height(pgno uint32) (int, error) {
	for height := range maxHeight {
		l, err := s.pointersOf(pgno)
		if err != nil || len(l.children) == 0 {
			return height, err
		}
		pgno = l.children[0]
	}
	return 0, ErrMalformed
}

func (s *search) walkTree(root uint32, how reach) error {
	if s.orphans.count == 0 {
		return nil
	}
	height, err := s.height(root)
	if err != nil {
		return err
	}
	s.stepsLeft = int64(s.PageCount)
	return s.walk(root, height, how)
}

// visit claims a page for the tree being walked, and reports whether to go on.
func (s *search) visit(pgno uint32) (bool, error) {
	s.stepsLeft--
	if s.stepsLeft < 0 {
		return false, ErrMalformed
	}
	s.orphans.take(pgno)
	return s.orphans.count > 0, nil
}

func (s *search) walk(pgno uint32, height int, how reach) error {
	cells := how == everything || (how == writtenCells && s.written.has(pgno))
	if more, err := s.visit(pgno); !more || (height == 0 && !cells) {
		return err
	}
	l, err := s.pointersOf(pgno)
	if err != nil {
		return err
	}
	if (height == 0) != (len(l.children) == 0) {
		return ErrMalformed
	}
	for _, child := range l.children {
		if err := s.walk(child, height-1, how); err != nil || s.orphans.count == 0 {
			return err
		}
	}
	for i := 0; cells && i < len(l.chains); i++ {
		if err := s.walkChain(l.chains[i]); err != nil {
			return err
		}
	}
	return nil
}

func (s *search) walkChain(c chain) error {
	for pgno, left := c.first, c.length; ; left-- {
		more, err := s.visit(pgno)
		if !more || left == 1 {
			return err
		}
		if pgno, err = s.nextOf(pgno); err != nil {
			return err
		}
	}
}
