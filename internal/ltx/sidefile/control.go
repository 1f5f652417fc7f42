package sidefile

import "path/filepath"

// ControlPath returns the file of the database's control block. Every process that uses
// the database holds that file open and locked.
func ControlPath(database string) string { return filepath.Join(DirPath(database), "board") }
