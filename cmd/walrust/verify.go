package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/restore"
)

type verifyReport struct {
	OK bool `json:"ok"`
	restore.VerifyResult
	IntegrityCheck string `json:"integrity_check,omitempty"`
}

func newVerify(c *common) *cobra.Command {
	var trial bool
	cmd := &cobra.Command{
		Use:     "verify [--restore] URL/DB",
		Short:   "Check every object of a database, and the chain through them",
		Example: "  walrust verify --restore s3://bucket/prefix/app.db",
		Args:    oneArgument("URL/DB"),
		RunE: func(cmd *cobra.Command, args []string) error {
			var report verifyReport
			progress, erase := showProgress()
			options := restore.VerifyOptions{Endpoint: c.endpoint, Region: c.region, Progress: progress}
			if trial {
				options.Check = report.checkIntegrity
			}
			result, err := restore.Verify(cmd.Context(), args[0], options)
			erase()
			// The command passes an empty log, which is what a new database has.
			if errors.Is(err, restore.ErrEmpty) && len(result.Problems) > 0 {
				result.Problems, err = []string{}, nil
			}
			if err != nil {
				return err
			}
			report.VerifyResult, report.OK = result, len(result.Problems) == 0
			err = c.print(report, func() { report.print(os.Stdout) })
			if err != nil || report.OK {
				return err
			}
			return fmt.Errorf("%s failed verification: %s", result.Database, result.Problems[0])
		},
	}
	cmd.Flags().BoolVar(&trial, "restore", false, "also restore the newest state into $TMPDIR, and run PRAGMA integrity_check on it")
	return cmd
}

// checkIntegrity records what SQLite says of the file at path, and fails unless that is "ok".
func (r *verifyReport) checkIntegrity(ctx context.Context, path string) error {
	verdict, err := integrityCheck(ctx, path)
	if err != nil {
		verdict = err.Error()
	}
	r.IntegrityCheck = verdict
	if verdict != "ok" {
		return errors.New("integrity_check: " + verdict)
	}
	return nil
}

func integrityCheck(ctx context.Context, path string) (string, error) {
	db, err := sql.Open("sqlite3", (&url.URL{Scheme: "file", Path: path}).String())
	if err != nil {
		return "", err
	}
	defer db.Close()
	rows, err := db.QueryContext(ctx, "PRAGMA integrity_check(10)")
	if err != nil {
		return "", err
	}
	defer rows.Close()
	var lines []string
	for rows.Next() {
		lines = append(lines, "")
		err = errors.Join(err, rows.Scan(&lines[len(lines)-1]))
	}
	return strings.Join(lines, "; "), errors.Join(err, rows.Err())
}

func (r verifyReport) print(w io.Writer) {
	for _, problem := range r.Problems {
		fmt.Fprintln(w, "problem:", problem)
	}
	fmt.Fprintf(w, "read %s\n", objectsOf(r.Objects, r.Bytes))
	if r.TXID != 0 {
		fmt.Fprintf(w, "a restore reaches TXID %d, as of %s\n", r.TXID, formatTime(r.Timestamp))
	}
	if r.IntegrityCheck == "ok" {
		fmt.Fprintln(w, "integrity_check: ok")
	}
	if r.OK {
		fmt.Fprintln(w, "ok")
	}
}
