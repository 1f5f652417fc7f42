package sidefile

import (
	"os"
	"strings"
	"sync"
)

// Unattended is saved for a database whose application goes on writing while walrust is down.
// That application may empty or delete the WAL, whose salt then proves nothing. But SQLite
// loses a commit only in a power cut, and empties a WAL only after a checkpoint.
// The zero value proves nothing.
type Unattended struct {
	// Boot is the kernel's boot id. While that lasts, there has been no power cut.
	Boot string `json:",omitempty"`
	// Synced says that the sealed commits were synced, so that a power cut would not matter.
	Synced bool `json:",omitempty"`
	// Main is the main file's stamp while it lacked sealed commits, or zero if it had them all.
	Main Stamp `json:",omitzero"`
}

// bootID is "" where the kernel does not say.
var bootID = sync.OnceValue(func() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(id))
})

// NewUnattended describes a main file with the given stamp. checkpointed says that it holds every sealed commit.
func NewUnattended(main Stamp, checkpointed bool) Unattended {
	if checkpointed {
		main = Stamp{}
	}
	return Unattended{Boot: bootID(), Main: main}
}

// keptCommits reports whether the sealed commits have survived, in the WAL or in the main file,
// even if the WAL is another one now. A WAL that somebody has deleted leaves main as it was.
func (u Unattended) keptCommits(main Stamp) bool {
	return (u.Synced || (u.Boot != "" && u.Boot == bootID())) && u.Main != main
}
