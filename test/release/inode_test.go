package release

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"os"
	"regexp"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/require"
)

// adoptInode makes a copied database pass for the file that its state describes, as it
// would after an upgrade in place. walrust rescues a replaced file's unsealed commits.
func adoptInode(t *testing.T, database string) {
	t.Helper()
	const headerBytes = 8 // a length and a CRC-32
	path := database + "-walrust/state"
	state, err := os.ReadFile(path)
	require.OK(t, err)
	payload := state[headerBytes:][:binary.BigEndian.Uint32(state)]
	require.Equal(t, "the checksum of "+path, crc32.ChecksumIEEE(payload), binary.BigEndian.Uint32(state[4:]))

	var record struct{ Inode uint64 }
	require.OK(t, json.Unmarshal(payload, &record))
	var copied syscall.Stat_t
	require.OK(t, syscall.Stat(database, &copied))
	payload = regexp.MustCompile(fmt.Sprintf(`"Inode":%d\b`, record.Inode)).ReplaceAll(payload, fmt.Appendf(nil, `"Inode":%d`, copied.Ino))

	state = binary.BigEndian.AppendUint32(nil, uint32(len(payload)))
	state = binary.BigEndian.AppendUint32(state, crc32.ChecksumIEEE(payload))
	require.OK(t, os.WriteFile(path, append(state, payload...), 0o644))
}
