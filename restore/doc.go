// Package restore rebuilds a database from its log. It plans a chain of files that reaches
// a point in the log, downloads them, and checks each as it is applied.
//
// # For users
//
// [ToFile] writes a database to a plain SQLite file, [Points] lists the states that it can
// reach, and [Verify] checks every file of a log. With them come their options and results,
// [Point], [Object], [ErrNoDatabase], [ErrEmpty], [ErrTooEarly] and [ErrHole].
//
// Each takes the URL of a database, which is the replica's URL followed by the database's
// name, or the replica URL of a Litestream 0.5 backup. They only read the bucket, need no
// SQLite, and are safe for concurrent use.
//
// # Not for users
//
// Every other name is exported only for walrust's own packages, and may change in any
// release. The command, the packages capture and shipper and the reader of remote databases
// call them. This package imports none of those.
//
// There are two locks, never held together. A file lock beside the destination orders the
// calls of ToFile for one path. A mutex local to one call of Verify guards its counts.
package restore
