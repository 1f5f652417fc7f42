package node

import (
	"maps"
	"slices"
	"sync"

	"github.com/walrust-go/walrust/internal/node/local"
)

// databaseSet is the databases that this process has attached on one node, by name. It changes
// only under the registry's lock. Its own lock is for the goroutines that may not take that one.
type databaseSet struct {
	mu     sync.Mutex // guards byName
	byName map[string]*Database
}

var _ local.Databases = (*databaseSet)(nil)

func (s *databaseSet) add(d *Database) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byName == nil {
		s.byName = map[string]*Database{}
	}
	s.byName[d.Options.Name] = d
}

// remove waits for any With in progress, so the database's control block may be unmapped afterwards.
func (s *databaseSet) remove(d *Database) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.byName, d.Options.Name)
}

func (s *databaseSet) get(name string) *Database {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.byName[name]
}

func (s *databaseSet) count() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.byName)
}

// Names implements local.Databases.
func (s *databaseSet) Names() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.byName))
}

// With implements local.Databases.
func (s *databaseSet) With(name string, use func(*local.Database)) (found bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	d := s.byName[name]
	if d != nil {
		use(d.Database)
	}
	return d != nil
}
