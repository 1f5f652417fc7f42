package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/restore"
)

type verified struct {
	OK bool `json:"ok"`
	restore.Audit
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
			log, err := c.openLog(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			v, err := verify(cmd.Context(), log, trial)
			if err == nil {
				err = c.print(v, v.print)
			}
			if err == nil && !v.OK {
				err = fmt.Errorf("%s failed verification: %s", log.Name, v.Problems[0])
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&trial, "restore", false, "also restore into $TMPDIR, and run PRAGMA integrity_check")
	return cmd
}

func verify(ctx context.Context, log *ltxlog.Log, trial bool) (v verified, err error) {
	var file *os.File
	if trial {
		dir, err := os.MkdirTemp("", "walrust-verify-")
		if err == nil {
			defer os.RemoveAll(dir)
			file, err = os.Create(filepath.Join(dir, "trial.db"))
		}
		if err != nil {
			return v, fmt.Errorf("make room for the trial restore; TMPDIR picks where: %w", err)
		}
		defer file.Close()
	}
	progress, done := showProgress()
	v.Audit, err = restore.VerifyLog(ctx, log, file, progress)
	if done(); err != nil {
		return v, err
	}
	if trial && v.TXID != 0 {
		if v.IntegrityCheck, err = integrityCheck(ctx, file.Name()); err != nil {
			v.IntegrityCheck = err.Error()
		}
		if v.IntegrityCheck != "ok" {
			v.Problems = append(v.Problems, "integrity_check: "+v.IntegrityCheck)
		}
	}
	v.OK = len(v.Problems) == 0
	return v, ctx.Err()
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

func (v verified) print() {
	for _, problem := range v.Problems {
		fmt.Println("problem:", problem)
	}
	fmt.Printf("read %d objects of %d bytes in all\n", v.Objects, v.Bytes)
	if v.TXID != 0 {
		fmt.Printf("a restore reaches TXID %d, as of %s\n", v.TXID, stamp(v.Timestamp))
	}
	if v.IntegrityCheck == "ok" {
		fmt.Println("integrity_check: ok")
	}
	if v.OK {
		fmt.Println("ok")
	}
}
