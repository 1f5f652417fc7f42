package status

import (
	"encoding/json"
	"os"
	"path/filepath"
	"time"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// listing is a file by which the process that serves the admin address finds a database
// that another process of the node has open.
type listing struct {
	Path, Name string
	Poll       time.Duration
}

func listingDir(node *local.Node) string { return filepath.Join(node.Dir, "databases") }

func listingPath(node *local.Node, database string) string {
	return filepath.Join(listingDir(node), local.FileNameOf(database))
}

// listingPaths leaves out the drafts, whose names have an extension.
func listingPaths(node *local.Node) (paths []string) {
	entries, _ := os.ReadDir(listingDir(node)) // there is none without the admin option
	for _, e := range entries {
		if filepath.Ext(e.Name()) == "" {
			paths = append(paths, filepath.Join(listingDir(node), e.Name()))
		}
	}
	return paths
}

// WriteListing makes a database known to the node's admin address, if there is one. It needs
// no sync, because a listing matters only while its process lives.
func WriteListing(db *local.Database) error {
	if db.Node.Options.Admin.Listen == "" && adminAddress(db.Node) == "" {
		return nil
	}
	data, err := json.Marshal(listing{db.Path, db.Options.Name, db.Options.PollInterval})
	if err != nil {
		return err
	}
	if err := durable.MkdirAll(listingDir(db.Node)); err != nil {
		return err
	}
	draft, err := durable.Create(listingPath(db.Node, db.Options.Name))
	if err != nil {
		return err
	}
	defer draft.Discard()
	if _, err := draft.Write(data); err != nil {
		return err
	}
	return os.Rename(draft.Name(), listingPath(db.Node, db.Options.Name))
}

// withListed calls use with the database of the listing at path, if a process of the node has it open.
func withListed(node *local.Node, path string, use func(*local.Database)) (found bool) {
	var l listing
	if data, err := os.ReadFile(path); err != nil || json.Unmarshal(data, &l) != nil {
		return false
	}
	shm.Peek(sidefile.ControlPath(l.Path), func(control *shm.Database) {
		var owner local.Owner
		found = control.Owner.Load(&owner) && owner.NodeDir == node.Dir && owner.Name == l.Name
		if found {
			use(&local.Database{Path: l.Path, Node: node, Control: control, Options: config.Database{Name: l.Name, PollInterval: l.Poll}})
		}
	})
	return found
}
