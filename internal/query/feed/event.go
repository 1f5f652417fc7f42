package feed

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// The types of event.
const (
	Commits = "commits"
	Gap     = "gap"
	Role    = "role"
)

// Event is one entry of the feed. docs/changes.md defines it.
type Event struct {
	Type    string    `json:"type"`
	MinTXID uint64    `json:"min_txid,omitempty"`
	TXID    uint64    `json:"txid"`
	Time    time.Time `json:"time,omitzero"`
	Epoch   uint64    `json:"epoch"`
	Tables  []string  `json:"tables,omitzero"`
	Leader  string    `json:"leader,omitempty"`
}

// Latest stands for the TXID at which the log now ends.
const Latest = math.MaxUint64

// ParseAfter reads the TXID to resume from. No text means Latest.
func ParseAfter(text string) (uint64, error) {
	text = strings.TrimSpace(text)
	if text == "" {
		return Latest, nil
	}
	txid, err := strconv.ParseUint(text, 10, 63)
	if err != nil {
		return 0, fmt.Errorf("%.40q is not a TXID: give an event's txid in decimal, or 0 for all that the log holds", text)
	}
	return txid, nil
}
