package durable

import (
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// How far below a directory Repair and Widen go.
const (
	entryOnly = 0
	WithFiles = 1 // the files directly in the directory too
	WholeTree = 8 // deeper than any directory of side files
)

// Repair gives the directory at path access a, and has what is in it inherit again, as far as this
// process may. It gives nothing to root, so that a file which is root's by mistake locks nobody
// out of the rest. It passes over symbolic links, and files that have a second name.
func Repair(path string, a Access, depth int) {
	repairAt(path, depth, func(parent Access, info fs.FileInfo) (Access, bool) {
		// A user who has no say in the parent may have led root here through a link.
		hasSay := a.UID == 0 || a.UID == parent.UID || parent.Mode&0o022 != 0 || a.UID == accessOf(info).UID
		return a, info.IsDir() && hasSay
	})
}

// Widen is Repair for a directory that several databases share. It lets in those whom a lets in,
// and takes away no right to write, except root's ownership.
func Widen(path string, a Access, depth int) {
	now, err := Stat(path)
	if err != nil {
		return
	}
	if now.UID != 0 {
		a.UID = now.UID
	}
	if now.Mode&0o020 != 0 && now.GID != 0 {
		a.GID = now.GID
	}
	a.Mode |= now.WritersOnly().Mode
	Repair(path, a, depth)
}

// AdoptSocket has a Unix socket that was just bound at path inherit from its directory.
func AdoptSocket(path string) {
	repairAt(path, entryOnly, func(parent Access, info fs.FileInfo) (Access, bool) {
		return parent.file(path), info.Mode().Type() == fs.ModeSocket
	})
}

// AdoptEmpty gives an empty file of root's at path to the owner of its directory.
func AdoptEmpty(path string) {
	repairAt(path, entryOnly, func(parent Access, info fs.FileInfo) (Access, bool) {
		parent.Mode = info.Mode().Perm()
		return parent, info.Mode().IsRegular() && info.Size() == 0 && accessOf(info).UID == 0 && parent.UID != 0
	})
}

// AdoptDir has a directory of root's at path inherit from its parent, if that is a user's.
func AdoptDir(path string) {
	repairAt(path, entryOnly, func(parent Access, info fs.FileInfo) (Access, bool) {
		return parent, info.IsDir() && accessOf(info).UID == 0 && parent.UID != 0
	})
}

// target returns the access that an entry should have, or false to leave the entry alone.
type target func(parent Access, entry fs.FileInfo) (Access, bool)

func repairAt(path string, depth int, want target) {
	if parent, err := openDir(filepath.Dir(path)); err == nil {
		defer parent.close()
		parent.repair(filepath.Base(path), depth, want)
	}
}

// repair gives the entry called name the access that want returns for it, if any.
func (d directory) repair(name string, depth int, want target) {
	// Closing an O_PATH descriptor drops none of the process's POSIX locks on the file.
	file, err := d.open(name, unix.O_PATH, 0)
	if err != nil {
		return
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil || !d.isOnlyName(name, info) {
		return
	}
	a, wanted := want(d.access, info)
	if !wanted {
		return
	}
	now := accessOf(info)
	if a.UID == 0 {
		a.UID = now.UID
	}
	if a != now && (os.Geteuid() == 0 || os.Geteuid() == now.UID) {
		a.apply(pathInode{file})
	}
	if info.IsDir() && depth > entryOnly {
		repairEntries(directory{file, a}, depth)
	}
}

func repairEntries(dir directory, depth int) {
	listing, err := dir.open(".", os.O_RDONLY, 0)
	if err != nil {
		return
	}
	names, _ := listing.Readdirnames(0) // what cannot be listed cannot be repaired
	_ = listing.Close()
	for _, name := range names {
		dir.repair(name, depth-1, func(parent Access, info fs.FileInfo) (Access, bool) {
			if info.IsDir() {
				return parent, depth > WithFiles
			}
			return parent.file(name), info.Mode().IsRegular()
		})
	}
}

// isOnlyName reports whether the file that was opened as name has that name and no other. It looks
// after the open, because a hard link that is removed in between leaves a count of one.
func (d directory) isOnlyName(name string, opened fs.FileInfo) bool {
	var named unix.Stat_t
	return unix.Fstatat(d.fd(), name, &named, unix.AT_SYMLINK_NOFOLLOW) == nil &&
		named.Ino == opened.Sys().(*syscall.Stat_t).Ino && (opened.IsDir() || named.Nlink == 1)
}

// pathInode is a descriptor opened with O_PATH, which fchown and fchmod refuse.
type pathInode struct{ *os.File }

func (p pathInode) Chown(uid, gid int) error {
	return unix.Fchownat(int(p.Fd()), "", uid, gid, unix.AT_EMPTY_PATH)
}

func (p pathInode) Chmod(mode fs.FileMode) error {
	return os.Chmod(procPath(p), mode)
}
