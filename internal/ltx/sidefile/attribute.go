package sidefile

import "golang.org/x/sys/unix"

// logAttribute is an extended attribute of the database file itself, with the id of its log. It
// goes wherever the file's inode goes, as into a container that mounts that one file.
const logAttribute = "user.walrust.database_id"

// NoLog is the attribute of a restored copy. Whoever edits that copy has made another database,
// however many rows the two share.
const NoLog = "none"

// maxIDBytes is more than any log's id needs.
const maxIDBytes = 256

// SetLogAttribute names the database's log on the file. The attribute is only a hint, and not every
// file system has attributes, so a failure is ignored. It opens no descriptor, and so drops no lock.
func SetLogAttribute(database, id string) {
	if LogAttribute(database) != id {
		_ = unix.Setxattr(database, logAttribute, []byte(id), 0)
	}
}

// LogAttribute returns the id that SetLogAttribute left on the file, or "".
func LogAttribute(database string) string {
	id := make([]byte, maxIDBytes)
	n, err := unix.Getxattr(database, logAttribute, id)
	if err != nil {
		return ""
	}
	return string(id[:n])
}
