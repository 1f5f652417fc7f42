package volume

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/sys/durable"
)

// claims is claims.json, the node's record of the epochs and sessions that it has claimed.
type claims struct {
	Format int `json:"format"`
	// Place is that of the file on which the lease's file lock was held for the claims. Only holding
	// that same lock proves that the process which made them is dead: a copy of the directory proves nothing.
	Place place `json:"place,omitzero"`
	// Lock names the same file as host:directory:inode. Releases before 0.4.0 know only this field.
	Lock string `json:"lock"`
	election.Memory
}

const (
	claimsFile   = "claims.json"
	claimsFormat = 1
)

// parseLock returns the place that claims.Lock names.
func parseLock(lock string) place {
	host, rest, _ := strings.Cut(lock, ":")
	colon := strings.LastIndex(rest, ":")
	inode, _ := strconv.ParseUint(rest[colon+1:], 10, 64) // 0 matches no file
	return place{Host: host, Dir: databaseDirOf(rest[:max(colon, 0)]), Inode: inode}
}

// readClaims returns the zero value for a missing or damaged file.
func readClaims(nodeDir string) claims {
	var c claims
	data, err := os.ReadFile(filepath.Join(nodeDir, claimsFile))
	if err != nil || json.Unmarshal(data, &c) != nil || c.Format != claimsFormat {
		return claims{}
	}
	if c.Place == (place{}) {
		c.Place = parseLock(c.Lock)
	}
	return c
}

// SaveClaims returns once m is durable.
func SaveClaims(nodeDir string, m election.Memory) error {
	if err := durable.MkdirAll(nodeDir); err != nil {
		return err
	}
	here := placeOf(local.NodeControlPath(nodeDir))
	lock := fmt.Sprintf("%s:%s:%d", here.Host, nodeDir, here.Inode)
	return durable.WriteJSON(filepath.Join(nodeDir, claimsFile), claims{Format: claimsFormat, Place: here, Lock: lock, Memory: m})
}

// LoadClaims returns what SaveClaims kept. If that is lost, the node waits out its old lease.
// The sessions are the node's own only if they were claimed under the same file lock. If they
// were claimed from this volume on another machine, they are returned as volumeSessions.
func LoadClaims(nodeDir string) (m election.Memory, volumeSessions []string) {
	c, here := readClaims(nodeDir), placeOf(local.NodeControlPath(nodeDir))
	switch {
	case c.Place.sameFile(here):
		return c.Memory, nil
	case c.Place.sameVolume(here):
		return election.Memory{Epoch: c.Epoch}, c.Sessions
	}
	return election.Memory{Epoch: c.Epoch}, nil
}
