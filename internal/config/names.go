package config

import "slices"

// Names returns the name of every option.
func Names() []string { return slices.Clone(optionNames) }

// ParseSize reads text as the options read a size. name is for the error.
func ParseSize(name, text string) (int64, error) {
	v := &values{byName: map[string]string{name: text}}
	if text == "" {
		v.reject(name, "a size, such as 16MiB")
	}
	bytes := v.size(name, 0)
	return bytes, v.err
}
