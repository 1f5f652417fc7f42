package config

import (
	"strings"
	"testing"
)

func TestTheDescribedDefaultsAreTheRealOnes(t *testing.T) {
	want, err := parse("replica=/d", nil)
	if err != nil {
		t.Fatal(err)
	}
	for _, option := range Describe() {
		if option.Default == "" || option.Default == "none" || strings.Contains(option.Default, " ") {
			continue // not a value
		}
		if got, err := parse("replica=/d&"+option.Name+"="+option.Default, nil); err != nil || got != want {
			t.Errorf("%s=%s is not the default: got %+v, %v", option.Name, option.Default, got, err)
		}
	}
}
