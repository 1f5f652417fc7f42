package node

import (
	"fmt"
	"path/filepath"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/sys/durable"
)

// makeNodeDir makes the node's directory, or opens it up, for those who may write the database.
// Nobody else may look in, because it holds the link's key and the pages of every database.
func makeNodeDir(nodeDir, database string) error {
	access, err := sidefile.Access(database)
	if err != nil {
		return err
	}
	access = access.Dir().WritersOnly()
	if err := durable.Mkdir(nodeDir, access); err != nil {
		return err
	}
	durable.Widen(nodeDir, access, durable.WholeTree)
	return nil
}

// prepareReplicaDir makes a missing file:// replica with the database's owner and mode. In one
// that exists, root hands over the directories that older releases left to root. A failure is
// left for the store to report.
func prepareReplicaDir(database string, options config.Options) {
	root := options.Replica.Dir()
	access, err := sidefile.Access(database)
	if root == "" || err != nil {
		return
	}
	if options.Role != config.RoleFollower && durable.MkdirAllForUser(filepath.Dir(root)) == nil {
		_ = durable.Mkdir(root, access.Dir())
	}
	dirs := []string{"nodes", "epochs", "probe", options.Name}
	for level := range ltxlog.LastRangeLevel + 1 {
		dirs = append(dirs, fmt.Sprintf("%s/%04d", options.Name, level))
	}
	for _, dir := range dirs {
		durable.AdoptDir(filepath.Join(root, dir))
	}
}
