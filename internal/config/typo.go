package config

import (
	"slices"
	"strings"
)

// Resembles returns the option's environment variable that variable probably misspells, or "".
func Resembles(variable string) string {
	typed, ok := strings.CutPrefix(strings.ToLower(variable), "walrust_")
	if !ok || len(typed) > maxNameBytes || (slices.Contains(optionNames, typed) && variable == strings.ToUpper(variable)) {
		return ""
	}
	for _, name := range optionNames {
		if editDistance(typed, name) <= min(len(name)/4, 2) {
			return variableOf(name)
		}
	}
	return ""
}

// editDistance is the Levenshtein distance: the letters to add, drop or change to get from a
// to b.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
