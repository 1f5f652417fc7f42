package volume

import (
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/sys/durable"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

const idFile = "id"

// DefaultID returns the id of the node in nodeDir, which has no node option. The id is made
// once, and kept. Its first part is the host name at that time, for people to recognize.
func (v *Volume) DefaultID(nodeDir string) (string, error) {
	path := filepath.Join(v.root(), idFile)
	data, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return "", local.Unwritable(err)
	}
	if id, whole := strings.CutSuffix(string(data), "\n"); whole && config.CheckKeyPart("node", id) == nil {
		return id, nil
	}
	dirs := v.nodeDirs()
	if len(dirs) > 0 {
		id := v.derivedID(append([]string{nodeDir}, dirs...))
		_ = saveID(path, id) // on a full disk, the next start derives it again
		return id, nil
	}
	host, _ := os.Hostname() // the hash alone will do
	id := host + "-" + local.ShortHash(rand.Text())
	if err := saveID(path, id); err != nil {
		return "", local.Unwritable(err)
	}
	return id, nil
}

// derivedID is the id of a volume that has no id file, as releases before 0.4.0 leave it. They
// derive the id from the host name and the directory, both of which a claim records.
func (v *Volume) derivedID(nodeDirs []string) string {
	// A follower on a clone of a disk has its original's claims, and has run under an id of its own since.
	if id := v.idOfThisHost(); slices.ContainsFunc(nodeDirs, func(dir string) bool { return lastID(dir) == id }) {
		return id
	}
	for _, nodeDir := range nodeDirs {
		at := readClaims(nodeDir).Place
		if at.sameVolume(placeOf(local.NodeControlPath(nodeDir))) {
			return deriveID(at.Host, at.Dir)
		}
	}
	return v.idOfThisHost()
}

// lastID returns the id under which the node in nodeDir last ran, or "" if that is not known.
func lastID(nodeDir string) string {
	var status local.LeaseStatus
	shm.PeekLast(local.NodeControlPath(nodeDir), func(control *shm.Node) { control.Status.Load(&status) })
	return status.Node
}

func (v *Volume) idOfThisHost() string {
	host, _ := os.Hostname()
	return deriveID(host, v.dir)
}

func deriveID(host, dir string) string { return host + "-" + local.ShortHash(host, dir) }

func saveID(path, id string) error {
	f, err := durable.Create(path)
	if err != nil {
		return err
	}
	defer f.Discard()
	if _, err := f.WriteString(id + "\n"); err != nil {
		return err
	}
	return f.Replace()
}
