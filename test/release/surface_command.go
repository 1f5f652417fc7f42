package release

import (
	"regexp"
	"slices"
	"strings"

	"github.com/walrust-go/walrust/test/harness"
)

var (
	commandList = regexp.MustCompile(`(?m)^.*Commands:\n((?:  .*\n)+)`)
	// flagLine matches "  -o, --output string   what it does".
	flagLine = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)( \S+)?  `)
)

// commands lists the subcommands and flags in the help, from the command at path down.
func (b Build) commands(t harness.T, path ...string) []string {
	t.Helper()
	help := b.run(t, b.Command(), slices.Concat(path, []string{"--help"})...)
	name := strings.Join(append([]string{"walrust"}, path...), " ")
	lines := []string{"command " + name}
	_, flags, _ := strings.Cut(help, "\nFlags:\n")
	for _, m := range flagLine.FindAllStringSubmatch(flags, -1) {
		value := ""
		if m[3] != "" {
			value = " VALUE"
		}
		for _, flag := range m[1:3] {
			if flag != "" {
				lines = append(lines, "flag "+name+" "+flag+value)
			}
		}
	}
	for _, list := range commandList.FindAllStringSubmatch(help, -1) {
		for line := range strings.Lines(list[1]) {
			lines = append(lines, b.commands(t, slices.Concat(path, strings.Fields(line)[:1])...)...)
		}
	}
	return lines
}
