package doctor

// Check is the result of one test of the store.
type Check struct {
	Name string `json:"name"`
	// OK is false if walrust cannot work until Fix is done.
	OK bool `json:"ok"`
	// Warning marks an OK check whose Fix is still worth doing.
	Warning bool   `json:"warning,omitempty"`
	Detail  string `json:"detail"`
	Fix     string `json:"fix,omitempty"`
}

// Report lists the checks in the order they ran. Those that an earlier failure
// made pointless are left out.
type Report struct {
	Checks []Check `json:"checks"`
}

// OK reports whether walrust can work on the store. Warnings do not count.
func (r Report) OK() bool {
	for _, check := range r.Checks {
		if !check.OK {
			return false
		}
	}
	return len(r.Checks) > 0
}

func (r *Report) pass(name, detail string) {
	r.Checks = append(r.Checks, Check{Name: name, OK: true, Detail: detail})
}

func (r *Report) warn(name, detail, fix string) {
	r.Checks = append(r.Checks, Check{Name: name, OK: true, Warning: true, Detail: detail, Fix: fix})
}

func (r *Report) fail(name, detail, fix string) {
	r.Checks = append(r.Checks, Check{Name: name, Detail: detail, Fix: fix})
}
