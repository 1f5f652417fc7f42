package main

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/linter"
	"github.com/moby/buildkit/frontend/dockerfile/parser"
)

type stage struct {
	Name, Base string
	Steps      []step
}

// step is an instruction, with the arguments that a builder would act on.
type step struct {
	Instruction string
	From        string   // COPY's source, if not the build context
	Args        []string // for COPY, the sources and then the destination
}

func parseDockerfile(text []byte) (any, error) {
	tree, err := parser.Parse(bytes.NewReader(text))
	if err != nil {
		return nil, err
	}
	var faults []error
	for _, warning := range tree.Warnings {
		faults = append(faults, errors.New(warning.Short))
	}
	parsed, _, err := instructions.Parse(tree.AST, linter.New(&linter.Config{
		Warn: func(rule, _, _, message string, _ []parser.Range) {
			faults = append(faults, fmt.Errorf("%s: %s", rule, message))
		},
	}))
	faults = append(faults, err)

	stages := make([]stage, len(parsed))
	for i, s := range parsed {
		stages[i] = stage{Name: s.Name, Base: s.BaseName}
		for _, command := range s.Commands {
			stages[i].Steps = append(stages[i].Steps, stepOf(command))
		}
	}
	return stages, errors.Join(faults...)
}

func stepOf(command instructions.Command) step {
	s := step{Instruction: command.Name()}
	switch c := command.(type) {
	case *instructions.RunCommand:
		s.Args = argv(c.ShellDependantCmdLine)
	case *instructions.CmdCommand:
		s.Args = argv(c.ShellDependantCmdLine)
	case *instructions.CopyCommand:
		s.From, s.Args = c.From, append(c.SourcePaths, c.DestPath)
	case *instructions.WorkdirCommand:
		s.Args = []string{c.Path}
	case *instructions.UserCommand:
		s.Args = []string{c.User}
	case *instructions.EnvCommand:
		for _, pair := range c.Env {
			s.Args = append(s.Args, pair.String())
		}
	}
	return s
}

func argv(line instructions.ShellDependantCmdLine) []string {
	if line.PrependShell {
		return append([]string{"/bin/sh", "-c"}, line.CmdLine...)
	}
	return line.CmdLine
}
