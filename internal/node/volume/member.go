package volume

import (
	"encoding/json"
	"os"
	"path/filepath"

	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/durable"
)

// placeFile holds the place of the node's store of tails, as of the node's last start.
const placeFile = "place.json"

// SeparateFromOriginal makes a node whose volume may be a copy into a new member. A copy has
// the default id and the tails of its original, but not what the original has acknowledged since,
// so it must not answer in the original's name. The caller has opened the node's control block.
func (v *Volume) SeparateFromOriginal(node *local.Node) error {
	tails, path := local.TailsPath(node.Dir), filepath.Join(node.Dir, placeFile)
	if err := durable.MkdirAll(tails); err != nil {
		return err
	}
	var last place
	data, err := os.ReadFile(path)
	recorded, here := err == nil && json.Unmarshal(data, &last) == nil, placeOf(tails)
	if recorded && last == here {
		return nil
	}
	// Another live process of the node shows that this is the original, and so does an id that
	// no other host name or directory would have been given.
	original := !node.Region.Alone() || last.sameFile(here) || (!recorded && node.ID == v.idOfThisHost())
	if !original {
		if err := tail.RenewDisk(tails); err != nil {
			return err
		}
	}
	return durable.WriteJSON(path, here)
}
