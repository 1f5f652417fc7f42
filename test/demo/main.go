// Command demo shows replication, a kill, a failover and a restore, with two
// nodes on a directory store. Run it with `make demo`.
package main

import (
	"database/sql"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"
)

func main() {
	var err error
	if len(os.Args) == 4 && os.Args[1] == "node" {
		err = serveNode(os.Args[2], os.Args[3])
	} else {
		err = runDemo()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

const rowsPerLeader = 100

func runDemo() error {
	root, err := os.MkdirTemp("", "walrust-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(root)
	bucket := filepath.Join(root, "bucket")

	fmt.Println("1. Two nodes open app.db with durability=bucket and default timings. A directory is the bucket.")
	var nodes []*process
	for _, name := range []string{"a", "b"} {
		p, err := startNode(filepath.Join(root, name), bucket)
		if err != nil {
			return err
		}
		defer p.stop()
		nodes = append(nodes, p)
		fmt.Printf("   node %s is the %s, at %s\n", name, p.role, p.address)
	}
	a, b := nodes[0], nodes[1]

	fmt.Println("2. A writer knows only the bucket. It reads leader.json to find the leader.")
	w := &writer{bucket: bucket}
	if err := w.write(rowsPerLeader); err != nil {
		return err
	}
	began := time.Now()
	if err := b.awaitRows(w.acknowledged); err != nil {
		return err
	}
	fmt.Printf("   %d rows written; node b showed them all %s later\n", w.acknowledged, time.Since(began).Round(time.Millisecond))

	fmt.Println("3. kill -9 node a, while the writer goes on.")
	if err := w.write(1); err != nil {
		return err
	}
	w.longestGap = 0
	if err := a.cmd.Process.Kill(); err != nil {
		return err
	}
	if err := w.write(rowsPerLeader); err != nil {
		return err
	}
	fmt.Printf("   write gap: %s\n", w.longestGap.Round(time.Millisecond))
	b.stop()

	fmt.Println("4. Restore from the bucket alone.")
	lost, err := restoreAndCount(root, bucket, w.acknowledged)
	if err != nil {
		return err
	}
	fmt.Printf("   rows acknowledged: %d\n   rows lost: %d\n", w.acknowledged, lost)
	if lost != 0 {
		return errors.New("acknowledged rows are missing from the restore")
	}
	return nil
}

func restoreAndCount(root, bucket string, acknowledged int) (lost int, err error) {
	path := filepath.Join(root, "restored.db")
	output, err := exec.Command("dist/walrust", "restore", "-o", path, filepath.Join(bucket, "app.db")).CombinedOutput()
	fmt.Printf("   %s", output)
	if err != nil {
		return 0, fmt.Errorf("run dist/walrust: %w", err)
	}
	db, err := sql.Open("sqlite3", path)
	if err != nil {
		return 0, err
	}
	defer db.Close()
	err = db.QueryRow("SELECT ?1 - count(*) FROM rows WHERE id <= ?1", acknowledged).Scan(&lost)
	return lost, err
}
