package volume

import (
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/walrust-go/walrust/internal/ltx/sidefile"
)

// place is where a file is, by which a node tells its own disk from a copy whose original may
// still be in use. It is stored as JSON. A field that the system does not give is zero.
type place struct {
	Host   string `json:"host"`
	Dir    string `json:"dir"`  // of the databases
	Boot   string `json:"boot"` // the kernel's boot id, which its containers share
	Device uint64 `json:"device"`
	Inode  uint64 `json:"inode"`
	Born   int64  `json:"born"` // the file's time of creation, in Unix nanoseconds
}

// placeOf returns the place of the file at path, which is directly in a node's directory. That of
// a missing file matches no other.
func placeOf(path string) place {
	p := place{Dir: databaseDirOf(filepath.Dir(path))}
	p.Host, _ = os.Hostname()
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	p.Boot = strings.TrimSpace(string(boot))
	var stat unix.Stat_t
	if unix.Stat(path, &stat) == nil {
		p.Device, p.Inode = stat.Dev, stat.Ino
	}
	p.Born = sidefile.BirthOf(path).Born
	return p
}

// sameVolume reports whether two places are one file, or one file on a volume and on a
// block-level copy of that volume. Nothing on a disk tells those two cases apart.
func (p place) sameVolume(other place) bool {
	return p.Inode != 0 && p.Inode == other.Inode && (p.Born == other.Born || p.Born == 0 || other.Born == 0)
}

// sameFile reports whether two places are one file: a running kernel says so, or the volume
// is at the same path on a machine of the same name.
func (p place) sameFile(other place) bool {
	sameDevice := p.Boot != "" && p.Boot == other.Boot && p.Device == other.Device
	return p.sameVolume(other) && (sameDevice || (p.Host == other.Host && p.Dir == other.Dir))
}

func databaseDirOf(nodeDir string) string { return filepath.Dir(filepath.Dir(nodeDir)) }
