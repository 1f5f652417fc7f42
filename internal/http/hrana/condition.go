package hrana

import (
	"errors"
	"fmt"
	"slices"
)

// Condition decides whether a step of a batch runs.
type Condition struct {
	Type  string      `json:"type"`
	Step  *int        `json:"step,omitempty"`
	Cond  *Condition  `json:"cond,omitempty"`
	Conds []Condition `json:"conds,omitempty"`
}

// Check reports what is wrong with the condition of the given step.
func (c Condition) Check(step int) error {
	switch c.Type {
	case "ok", "error":
		if c.Step == nil || *c.Step < 0 || *c.Step >= step {
			return fmt.Errorf("the condition of step %d must name an earlier step", step)
		}
	case "not":
		if c.Cond == nil {
			return errors.New(`a "not" condition needs a "cond"`)
		}
		return c.Cond.Check(step)
	case "and", "or":
		for _, part := range c.Conds {
			if err := part.Check(step); err != nil {
				return err
			}
		}
	case "is_autocommit":
	default:
		return fmt.Errorf("unknown condition %.40q: use ok, error, not, and, or or is_autocommit", c.Type)
	}
	return nil
}

// Holds evaluates a condition that has passed Check, given the results of the earlier steps.
func (c Condition) Holds(earlier BatchResult, autocommit bool) bool {
	switch c.Type {
	case "ok":
		return earlier.Results[*c.Step] != nil
	case "error":
		return earlier.Errors[*c.Step] != nil
	case "not":
		return !c.Cond.Holds(earlier, autocommit)
	case "and":
		return !slices.ContainsFunc(c.Conds, func(part Condition) bool { return !part.Holds(earlier, autocommit) })
	case "or":
		return slices.ContainsFunc(c.Conds, func(part Condition) bool { return part.Holds(earlier, autocommit) })
	}
	return autocommit
}
