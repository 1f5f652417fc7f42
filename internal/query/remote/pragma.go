package remote

import (
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// status is the result of PRAGMA walrust_status. docs/remote.md defines it.
type status struct {
	Role         string    `json:"role"`
	Database     string    `json:"database"`
	TXID         uint64    `json:"txid"`
	Timestamp    time.Time `json:"timestamp"`
	Latest       bool      `json:"latest"`
	Files        int       `json:"files"`
	SizeBytes    int64     `json:"size_bytes"`
	FetchedBytes int64     `json:"fetched_bytes"`
	Requests     int64     `json:"requests"`
	CachedBytes  int64     `json:"cached_bytes"`
	LastError    string    `json:"last_error"`
}

const role = "remote"

// Pragma answers a pragma whose name starts with "walrust_".
func (c *Conn) Pragma(name string, inTransaction bool) (string, error) {
	switch strings.ToLower(name) {
	case "walrust_role":
		return role, nil
	case "walrust_status":
		// Outside a transaction it describes what the next one would see.
		failure := c.failure
		if !inTransaction && c.Begin() == nil {
			c.failure = failure
		}
		text, err := json.Marshal(c.status())
		return string(text), err
	case "walrust_sync":
		if inTransaction && !c.past {
			return "", errors.New("walrust_sync cannot move on inside a transaction: end it first")
		}
		err := c.record(c.refresh(0))
		return strconv.FormatUint(c.state.TXID(), 10), err
	}
	return "", fmt.Errorf("walrust-remote has no %s: it has walrust_status, walrust_sync and walrust_role", name)
}

func (c *Conn) status() status {
	s := status{
		Role: role, Database: c.options.Name, TXID: c.state.TXID(), Timestamp: c.state.Time(), Latest: !c.past,
		Files: len(c.state.layers), SizeBytes: c.Size(),
		FetchedBytes: c.traffic.bytes.Load(), Requests: c.traffic.requests.Load(), CachedBytes: c.source.cache.used(),
	}
	if c.failure != nil {
		s.LastError = c.failure.Error()
	}
	return s
}
