package node

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/sys/durable"
)

// claims is the node's record of its claims.
type claims struct {
	Format int `json:"format"`
	// Lock names the file lock that the claims were made under. Only holding that
	// same lock proves their maker dead: a copy of the directory proves nothing.
	Lock string `json:"lock"`
	election.Memory
}

const claimsFormat = 1

func (r *leaseRunner) claimsPath() string { return filepath.Join(r.dir, "claims.json") }

func (r *leaseRunner) lockName() string {
	host, _ := os.Hostname()
	var st syscall.Stat_t
	_ = syscall.Stat(filepath.Join(r.dir, "board"), &st) // a missing board matches no earlier one
	return fmt.Sprintf("%s:%s:%d", host, r.dir, st.Ino)
}

// Remember implements election.Host.
func (r *leaseRunner) Remember(m election.Memory) error {
	if err := durable.MkdirAll(r.dir); err != nil {
		return err
	}
	return durable.WriteJSON(r.claimsPath(), claims{Format: claimsFormat, Lock: r.lockName(), Memory: m})
}

// recall returns what Remember kept. Without it the node waits out its old lease.
func (r *leaseRunner) recall() election.Memory {
	var c claims
	data, err := os.ReadFile(r.claimsPath())
	if err != nil || json.Unmarshal(data, &c) != nil || c.Format != claimsFormat {
		return election.Memory{}
	}
	if c.Lock != r.lockName() {
		c.Sessions = nil
	}
	return c.Memory
}
