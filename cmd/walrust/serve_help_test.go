package main

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/internal/config"
)

var flagName = regexp.MustCompile(`(?m)^ +(?:-\w, )?--(\S+)`)

// flagHelp is one flag, as --help shows it.
type flagHelp struct{ name, usage, defaultValue string }

// flagsOf returns the flags of cmd and of its subcommands.
func flagsOf(cmd *cobra.Command) (flags []flagHelp) {
	for _, found := range flagName.FindAllStringSubmatch(cmd.LocalFlags().FlagUsages(), -1) {
		flag := cmd.Flag(found[1])
		flags = append(flags, flagHelp{cmd.Name() + " --" + flag.Name, flag.Usage, flag.DefValue})
	}
	for _, sub := range cmd.Commands() {
		flags = append(flags, flagsOf(sub)...)
	}
	return flags
}

func TestEveryFlagHasRealHelp(t *testing.T) {
	placeholder := regexp.MustCompile(`(?i)^(the )?\S+ (option|flag)$|\b(todo|tbd|fixme)\b`)
	flags := flagsOf(newRoot())
	if len(flags) < 2*len(config.Describe()) {
		t.Fatalf("found only %d flags, fewer than serve and proxy have", len(flags))
	}
	for _, flag := range flags {
		help, _, _ := strings.Cut(flag.usage, " (") // a default or a variable explains nothing
		if len(strings.Fields(help)) < 3 || placeholder.MatchString(help) {
			t.Errorf("the help of %s is %q", flag.name, flag.usage)
		}
	}
}

func TestEveryFlagOfAServerStatesItsDefault(t *testing.T) {
	for _, flag := range slices.Concat(flagsOf(newServe(&common{})), flagsOf(newProxy(&common{})), flagsOf(newRun(&common{}))) {
		// cobra prints a default value by itself.
		if flag.defaultValue == "" && !strings.Contains(flag.usage, "(default") && !strings.Contains(flag.usage, "(required") {
			t.Errorf("the help of %s is %q", flag.name, flag.usage)
		}
	}
}
