package node

import (
	"cmp"
	"maps"
	"slices"
	"sync/atomic"
)

// outsideWriters is the OutsideWriters of each database that this process attaches.
var outsideWriters atomic.Bool

// ExpectOutsideWriters marks each database that this process opens from now on as one that
// programs without the shim write.
func ExpectOutsideWriters() { outsideWriters.Store(true) }

// Files is the databases of `walrust run`, which are all on one node. The caller keeps a
// connection to each of them open for as long as it uses Files.
type Files struct {
	node      *node
	databases []*Database // in the order of their paths
}

// OpenFiles returns the databases that this process has open. There must be at least one.
func OpenFiles() Files {
	registry.Lock()
	defer registry.Unlock()
	databases := slices.SortedFunc(maps.Values(registry.databases), func(a, b *Database) int { return cmp.Compare(a.Path, b.Path) })
	return Files{node: databases[0].node, databases: databases}
}

// Leading reports whether the node leads every file.
func (f Files) Leading() bool {
	return !slices.ContainsFunc(f.databases, func(d *Database) bool { return !d.Leading() })
}
