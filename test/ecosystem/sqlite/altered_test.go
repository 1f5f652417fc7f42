package sqlite

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// The altered build stands in for future releases of SQLite. The variable ALTERED picks one of its changes.
var altered = build{"altered", "", compileOnce(alteredSource)}

const alteredPrelude = `#define _GNU_SOURCE
#include <stdlib.h>
#include <string.h>
#define ALTERED(name) (strcmp(getenv("ALTERED"), name) == 0)
`

// otherWrites writes a frame in ways that no release does yet.
const otherWrites = `
  if (!ALTERED("one write") && !ALTERED("pieces") && !ALTERED("pieces backwards")) goto unaltered;
  u8 whole[WAL_FRAME_HDRSIZE + 65536];
  int size = WAL_FRAME_HDRSIZE + p->szPage, cuts[] = {0, 3, 6, 7, 20, 100, size - 1, size};
  memcpy(whole, aFrame, WAL_FRAME_HDRSIZE);
  memcpy(whole + WAL_FRAME_HDRSIZE, pData, p->szPage);
  if (ALTERED("one write")) return walWriteToLog(p, whole, size, iOffset);
  for (int i = 0; i < 7; i++) {
    int n = ALTERED("pieces") ? i : 6 - i;
    if ((rc = walWriteToLog(p, whole + cuts[n], cuts[n + 1] - cuts[n], iOffset + cuts[n])) != SQLITE_OK) break;
  }
  return rc;
unaltered:;
`

// alterations put text before or after a place in the amalgamation. Those with a name break an assumption.
var alterations = []struct{ name, before, place, after, assumption string }{
	{place: "walEncodeFrame(p->pWal, pPage->pgno, nTruncate, pData, aFrame);", after: otherWrites},
	{"no connection", `if (!ALTERED("no connection"))`, "sqlite3OsFileControlHint(pFile, SQLITE_FCNTL_PDB,", "", "each file's connection"},
	{"no second phase", `if (!ALTERED("no second phase"))`, "rc = sqlite3OsFileControl(pPager->fd, SQLITE_FCNTL_COMMIT_PHASETWO, 0);", "", "a call that can wait"},
	{"ignored wait", "", "SQLITE_FCNTL_COMMIT_PHASETWO, 0);", `if (ALTERED("ignored wait")) rc = SQLITE_OK;`, "reports a failed wait"},
	{"wait under lock", `if (ALTERED("wait under lock") && bCommit) sqlite3OsFileControl(pPager->fd, SQLITE_FCNTL_COMMIT_PHASETWO, 0);`,
		"rc2 = sqlite3WalEndWriteTransaction(pPager->pWal);", `if (ALTERED("wait under lock")) bCommit = 0;`, "before it waits"},
	{"ignored deletion", "", "rc = sqlite3OsDelete(pVfs, zSuper, 1);", `if (ALTERED("ignored deletion")) rc = SQLITE_OK;`, "super-journal"},
	{"another hash", `if (ALTERED("another hash")) iPage *= 5;`, "return (iPage*HASHTABLE_HASH_1)", "", "wal-index formats"},
	{"another checksum", "", "sqlite3Put4byte(&aFrame[20], aCksum[1]);", `if (ALTERED("another checksum")) aFrame[20] ^= 1;`, "wal-index formats"},
	{"write lock first", `if (ALTERED("write lock first")) return 1;`, "int tmout = pWal->db->setlkTimeout;", "", "read lock before the write lock"},
	{"restart forgets pages", "", "memcpy(&pWal->hdr.aSalt[1], &salt1, 4);",
		`if (ALTERED("restart forgets pages")) memset((char *)pWal->apWiData[0] + 140, 0, 4000);`, "pages still listed"},
	{"no second look", `if (ALTERED("no second look") && !useWal) { pWal->readLock = (i16)mxI; pWal->minFrame = 1; return SQLITE_OK; }`,
		"pWal->minFrame = AtomicLoad(&pInfo->nBackfill)+1;", "", "checks its snapshot again"},
	{"deletes the WAL", `if (ALTERED("deletes the WAL")) isDelete = 1;`, "walIndexClose(pWal, isDelete);", "", "leaves the WAL in place"},
}

func alteredSource() ([]byte, error) {
	amalgamation, err := release(newestRelease)()
	if err != nil {
		return nil, err
	}
	text := string(amalgamation)
	for _, a := range alterations {
		if count := strings.Count(text, a.place); count != 1 {
			return nil, fmt.Errorf("the amalgamation has %q in %d places", a.place, count)
		}
		text = strings.Replace(text, a.place, a.before+a.place+a.after, 1)
	}
	return []byte("#define SQLITE_ENABLE_SETLK_TIMEOUT 1\n" + alteredPrelude + text), nil
}

func TestAnyOrderAndSizeOfWrites(t *testing.T) {
	t.Parallel()
	for _, change := range []string{"one write", "pieces", "pieces backwards"} {
		for synchronous, psow := range map[string]string{"NORMAL": "1", "FULL": "0"} {
			t.Run(change+" "+synchronous, func(t *testing.T) {
				t.Parallel()
				runMainJob(t, altered, synchronous, psow, "ALTERED="+change)
			})
		}
	}
}

func TestRefusesASQLiteThatBreaksAnAssumption(t *testing.T) {
	t.Parallel()
	for _, a := range alterations[1:] {
		t.Run(a.name, func(t *testing.T) {
			t.Parallel()
			cluster := harness.NewCluster(t, harness.FakeS3)
			node := altered.node(t, cluster, "a")
			node.Env = []string{"ALTERED=" + a.name}
			shell := node.StartShell()
			if _, err := shell.TryOpen("app.db"); !harness.HasCode(err, harness.CantOpen) {
				t.Fatalf("the open gave %v", err)
			}
			reason, err := shell.TryInput("SELECT walrust_last_error()")
			require.OK(t, err)
			require.Mentions(t, reason.String(), "SQLite 3.55.0 fails the self-test", a.assumption)
			files, err := os.ReadDir(node.Dir)
			require.OK(t, err)
			require.Equal(t, "files left", len(files), 0)
			require.Equal(t, "objects in the bucket", len(cluster.Bucket.Keys("")), 0)
		})
	}
}
