package harness

import (
	"encoding/json"
	"fmt"
)

// Role is what PRAGMA walrust_role returns.
type Role string

// The roles.
const (
	Leader   Role = "leader"
	Follower Role = "follower"
)

// Status is what PRAGMA walrust_status returns. It is declared here, and not
// imported, so that renaming a field in the product breaks a test.
type Status struct {
	Role           Role     `json:"role"`
	Epoch          uint64   `json:"epoch"`
	SessionID      string   `json:"session_id"`
	Leader         string   `json:"leader"`
	LeaderAddress  string   `json:"leader_address"`
	Node           string   `json:"node"`
	Database       string   `json:"database"`
	TXID           uint64   `json:"txid"`
	DurableTXID    uint64   `json:"durable_txid"`
	Checksum       string   `json:"checksum"`
	LagMillis      int64    `json:"lag_ms"`
	UnshippedBytes int64    `json:"unshipped_bytes"`
	Rescued        []string `json:"rescued"`
	LastError      string   `json:"last_error"`

	AdminAddress  string   `json:"admin_address"`
	LinkAddress   string   `json:"link_address"`
	StreamingFrom string   `json:"streaming_from"`
	Members       []string `json:"members"`
	Acks          int      `json:"acks"`
	InSync        int      `json:"in_sync"`
	StreamingTo   []struct {
		Node string `json:"node"`
		TXID uint64 `json:"txid"`
	} `json:"streaming_to"`
}

// Status returns the connection's walrust_status.
func (c *Conn) Status() Status {
	c.t().Helper()
	const pragma = "PRAGMA walrust_status"
	var status Status
	c.check(json.Unmarshal([]byte(c.Text(pragma)), &status), pragma)
	return status
}

// Role returns the connection's walrust_role.
func (c *Conn) Role() Role {
	c.t().Helper()
	return Role(c.Text("PRAGMA walrust_role"))
}

// Sync runs PRAGMA walrust_sync and returns the TXID.
func (c *Conn) Sync() uint64 {
	c.t().Helper()
	return uint64(c.Int("PRAGMA walrust_sync"))
}

// WaitStatus waits for a status that satisfies ok, which want describes.
func (c *Conn) WaitStatus(want string, ok func(Status) bool) Status {
	c.t().Helper()
	var status Status
	Eventually(c.t(), func() error {
		status = c.Status()
		if !ok(status) {
			return fmt.Errorf("%v: want %s, have %+v", c, want, status)
		}
		return nil
	})
	return status
}

// WaitRole waits until the node has the role.
func (c *Conn) WaitRole(role Role) Status {
	c.t().Helper()
	return c.WaitStatus("role "+string(role), func(s Status) bool { return s.Role == role })
}

// WaitTXID waits until the node has reached txid by its own polling.
func (c *Conn) WaitTXID(txid uint64) Status {
	c.t().Helper()
	return c.WaitStatus(fmt.Sprint("TXID ", txid), func(s Status) bool { return s.TXID >= txid })
}
