//go:build !linux

package restore

import "os"

func startWriting(*os.File, int64, int64) {}
