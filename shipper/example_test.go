package shipper_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/walrust-go/walrust/shipper"
	"github.com/walrust-go/walrust/test/logtest"
)

func ExampleCompact() {
	replica := logtest.New(20) // a file:// replica, with 20 batches from long ago
	defer replica.Remove()

	result, err := shipper.Compact(context.Background(), replica.URL+"/app.db", shipper.CompactOptions{
		Retention: 7 * 24 * time.Hour,
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("snapshots written:", result.SnapshotsWritten)
	fmt.Println("files pruned:", result.FilesPruned)
	// Output:
	// snapshots written: 1
	// files pruned: 20
}
