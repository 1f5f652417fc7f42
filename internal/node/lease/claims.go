package lease

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/sys/durable"
)

// claims is claims.json, the node's record of the epochs and sessions that it has claimed.
type claims struct {
	Format int `json:"format"`
	// Lock names the file lock that the claims were made under. Only holding that same lock
	// proves that the process which made them is dead: a copy of the directory proves nothing.
	Lock string `json:"lock"`
	election.Memory
}

const (
	claimsFile   = "claims.json"
	claimsFormat = 1
)

// lockName identifies the file of the node's control block, on which the lease's file lock is taken.
func lockName(nodeDir string) string {
	hostname, _ := os.Hostname()
	var stat syscall.Stat_t
	_ = syscall.Stat(local.NodeControlPath(nodeDir), &stat) // a missing file matches no earlier one
	return fmt.Sprintf("%s:%s:%d", hostname, nodeDir, stat.Ino)
}

// saveClaims returns once m is durable.
func saveClaims(nodeDir string, m election.Memory) error {
	if err := durable.MkdirAll(nodeDir); err != nil {
		return err
	}
	return durable.WriteJSON(filepath.Join(nodeDir, claimsFile), claims{Format: claimsFormat, Lock: lockName(nodeDir), Memory: m})
}

// loadClaims returns what saveClaims kept. If that is lost, the node waits out its old lease.
func loadClaims(nodeDir string) election.Memory {
	var c claims
	data, err := os.ReadFile(filepath.Join(nodeDir, claimsFile))
	if err != nil || json.Unmarshal(data, &c) != nil || c.Format != claimsFormat {
		return election.Memory{}
	}
	if c.Lock != lockName(nodeDir) {
		c.Sessions = nil
	}
	return c.Memory
}
