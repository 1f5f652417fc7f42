package main

import (
	"strings"
	"testing"

	"github.com/walrust-go/walrust/restore"
	"github.com/walrust-go/walrust/shipper"
	"github.com/walrust-go/walrust/test/require"
)

// reports prints every report that has a count, with n for each count.
func reports(n int) string {
	var out strings.Builder
	size := int64(n)
	printCompacted(&out, shipper.CompactResult{SnapshotsWritten: n, RangesWritten: n, BytesWritten: size,
		FilesPruned: n, BytesPruned: size, UploadsAborted: n})
	printRestored(&out, restore.ToFileResult{Bytes: size, Plan: append(make([]restore.Object, n-1), restore.Object{Bytes: size})})
	verifyReport{VerifyResult: restore.VerifyResult{Objects: n, Bytes: size}}.print(&out)
	logReport{PointsResult: restore.PointsResult{Omitted: n, Objects: n, StoredBytes: size}}.print(&out)
	return out.String()
}

func TestEachCountAgreesWithItsNoun(t *testing.T) {
	require.Mentions(t, reports(1),
		"wrote 1 snapshot and 1 range (1 byte), pruned 1 file (1 byte), aborted 1 upload\n",
		"would restore 1 byte at", "from 1 object of 1 byte in all\n",
		"read 1 object of 1 byte in all\n",
		"1 restore point, in 1 object of 1 byte in all\n1 older point is not shown")
	require.Mentions(t, reports(2),
		"wrote 2 snapshots and 2 ranges (2 bytes), pruned 2 files (2 bytes), aborted 2 uploads\n",
		"would restore 2 bytes at", "from 2 objects of 2 bytes in all\n",
		"read 2 objects of 2 bytes in all\n",
		"2 restore points, in 2 objects of 2 bytes in all\n2 older points are not shown")
	require.Equal(t, "none", count(0, "file"), "0 files")
}
