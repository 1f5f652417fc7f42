package streaming

import (
	"encoding/json"
	"testing"

	"github.com/walrust-go/walrust/internal/replication/tail"
)

// Nodes of different releases stream to each other during an upgrade.
func TestMessagesKeepTheirWireForm(t *testing.T) {
	at := tail.Progress{Offset: tail.Offset{Epoch: 1, Batch: 2, Index: 3}, Serial: 4}
	const progress = `{"Epoch":1,"Batch":2,"Index":3,"Serial":4}`
	for want, message := range map[string]any{
		`{"Base":2,"From":` + progress + `,"disk":"d","window":9,"cascade":true}`: subscription{tail.Holdings{Base: 2, From: at}, "d", 9, true},
		`{"bytes":5,"applied_txid":6,"synced":` + progress + `}`:                  receipt{5, 6, at},
	} {
		if got, err := json.Marshal(message); string(got) != want || err != nil {
			t.Errorf("%T is sent as %s, want %s: %v", message, got, want, err)
		}
	}
}
