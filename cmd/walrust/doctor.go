package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/internal/store/doctor"
)

func newDoctor(c *common) *cobra.Command {
	return &cobra.Command{
		Use:     "doctor URL",
		Short:   "Check credentials, permissions, conditional writes and latency",
		Example: "  walrust doctor s3://bucket/prefix",
		Args:    oneArgument("URL"),
		RunE: func(cmd *cobra.Command, args []string) error {
			s, err := c.openReplica(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			report := doctor.Run(cmd.Context(), s)
			err = c.print(report, func() { printChecks(report) })
			if err != nil || report.OK() {
				return err
			}
			return errors.New("this store cannot carry walrust until the failed checks pass")
		},
	}
}

func printChecks(report doctor.Report) {
	for _, check := range report.Checks {
		verdict := "ok  "
		if !check.OK {
			verdict = "FAIL"
		} else if check.Warning {
			verdict = "warn"
		}
		fmt.Printf("%s  %s: %s\n", verdict, check.Name, check.Detail)
		if check.Fix != "" {
			fmt.Printf("      fix: %s\n", check.Fix)
		}
	}
}
