package restore_test

import (
	"context"
	"fmt"
	"log"
	"path/filepath"
	"time"

	"github.com/walrust-go/walrust/restore"
	"github.com/walrust-go/walrust/test/logtest"
)

func ExampleToFile() {
	replica := logtest.New(3) // a file:// replica, with one batch a minute from 09:00
	defer replica.Remove()

	path := filepath.Join(replica.Dir, "copy.db")
	restored, err := restore.ToFile(context.Background(), replica.URL+"/app.db", path, restore.ToFileOptions{
		Timestamp: time.Date(2026, 1, 31, 9, 1, 30, 0, time.UTC),
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(restored.Bytes, "bytes, as of", restored.Timestamp.Format(time.TimeOnly))
	// Output: 8192 bytes, as of 09:01:00
}

func ExamplePoints() {
	replica := logtest.New(3) // a file:// replica, with one batch a minute from 09:00
	defer replica.Remove()

	history, err := restore.Points(context.Background(), replica.URL+"/app.db", restore.PointsOptions{})
	if err != nil {
		log.Fatal(err)
	}
	for _, point := range history.Points {
		fmt.Println(point.TXID, point.Timestamp.Format(time.TimeOnly), point.Kind)
	}
	// Output:
	// 1048576 09:00:00 snapshot
	// 2097152 09:01:00 batch
	// 3145728 09:02:00 batch
}

func ExampleVerify() {
	replica := logtest.New(3) // a file:// replica, with one batch a minute from 09:00
	defer replica.Remove()

	report, err := restore.Verify(context.Background(), replica.URL+"/app.db", restore.VerifyOptions{})
	if err != nil {
		log.Fatal(err) // the check could not finish
	}
	if len(report.Problems) > 0 {
		log.Fatal("the log is damaged: ", report.Problems)
	}
	fmt.Println(report.Objects, "sound objects, up to TXID", report.TXID)
	// Output: 3 sound objects, up to TXID 3145728
}
