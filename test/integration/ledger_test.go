package integration

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

// The ledger is a workload in which a torn or lost transaction shows. Balances
// always sum to zero, they are spread over many pages, and each transfer leaves
// one row behind.
const (
	ledgerAccounts = 200
	ledgerSum      = "SELECT count(*), sum(balance) FROM accounts"
	ledgerBalanced = "200|0"
)

type ledger struct {
	t         *testing.T
	committed atomic.Int64
}

func newLedger(t *testing.T, leader *harness.Conn) *ledger {
	t.Helper()
	leader.Exec(`BEGIN;
		CREATE TABLE accounts(id INTEGER PRIMARY KEY, balance INTEGER, padding BLOB);
		CREATE TABLE transfers(id INTEGER PRIMARY KEY, amount INTEGER, padding BLOB);
		INSERT INTO accounts SELECT n, 0, randomblob(900) FROM ` + series(ledgerAccounts) + `;
		COMMIT`)
	return &ledger{t: t}
}

// series is a table of the numbers n from 1 to last. go-sqlite3 has no generate_series.
func series(last int) string { return harness.Series(last) }

// transfer commits one transfer, and waits for the write lock if other writers have it.
func (l *ledger) transfer(conn *harness.Conn) error {
	script := fmt.Sprintf(`BEGIN IMMEDIATE;
		UPDATE accounts SET balance = balance - %[1]d WHERE id = %[2]d;
		UPDATE accounts SET balance = balance + %[1]d WHERE id = %[3]d;
		INSERT INTO transfers(amount, padding) VALUES(%[1]d, randomblob(1500));
		COMMIT`, 1+rand.IntN(1000), 1+rand.IntN(ledgerAccounts), 1+rand.IntN(ledgerAccounts))
	if err := execWhenFree(conn, script); err != nil {
		return fmt.Errorf("%v: transfer: %w", conn, err)
	}
	l.committed.Add(1)
	return nil
}

// execWhenFree retries when SQLite's busy handler gives up, since that handler is not
// fair and can starve one writer among several. The script must take the write lock first.
func execWhenFree(conn *harness.Conn, script string) (err error) {
	const attempts = 10
	for range attempts {
		err = conn.TryExec(script)
		if !harness.HasCode(err, harness.Busy) {
			break
		}
	}
	return err
}

// waitTransfers waits for n more transfers by the background writers.
func (l *ledger) waitTransfers(n int64) {
	l.t.Helper()
	target := l.committed.Load() + n
	harness.Eventually(l.t, func() error {
		if l.t.Failed() {
			l.t.FailNow()
		}
		if have := l.committed.Load(); have < target {
			return fmt.Errorf("%d transfers of %d", have, target)
		}
		return nil
	})
}

// requireComplete requires every committed transfer, and no other, on each connection.
func (l *ledger) requireComplete(conns ...*harness.Conn) {
	l.t.Helper()
	for _, conn := range conns {
		conn.Require(ledgerSum, ledgerBalanced)
		conn.Require("SELECT count(*) FROM transfers", strconv.FormatInt(l.committed.Load(), 10))
	}
}

// auditor returns a step that fails if a reader sees part of a transfer, or
// fewer transfers than it saw before. query must run auditQuery.
func auditor(conn *harness.Conn, query func() (harness.Rows, error)) func() error {
	seen := 0
	return func() error {
		rows, err := query()
		if err != nil {
			return fmt.Errorf("%v: audit: %w", conn, err)
		}
		if sum := (harness.Rows{rows[0][:2]}).String(); sum != ledgerBalanced {
			return fmt.Errorf("%v: accounts and their sum are %s, want %s", conn, sum, ledgerBalanced)
		}
		transfers, err := strconv.Atoi(rows[0][2])
		if err != nil || transfers < seen {
			return fmt.Errorf("%v: saw %s transfers after %d", conn, rows[0][2], seen)
		}
		seen = transfers
		return nil
	}
}

const auditQuery = "SELECT count(*), sum(balance), (SELECT coalesce(max(id), 0) FROM transfers) FROM accounts"

// audit is an auditor that prepares its query afresh each time.
func audit(conn *harness.Conn) func() error {
	return auditor(conn, func() (harness.Rows, error) { return conn.TryQuery(auditQuery) })
}
