package sidefile

import "testing"

func TestUnattendedProvesOnlyWhatNoPowerCutOrDeletedWALCanUndo(t *testing.T) {
	before, after := Stamp{Inode: 1, Modified: 1}, Stamp{Inode: 1, Modified: 2}
	for _, c := range []struct {
		name  string
		saved Unattended
		main  Stamp
		want  bool
	}{
		{"nothing saved", Unattended{}, after, false},
		{"checkpointed before the stop", NewUnattended(before, true), before, true},
		{"checkpointed since", NewUnattended(before, false), after, true},
		{"never checkpointed", NewUnattended(before, false), before, false},
		{"after a reboot", Unattended{Boot: "another"}, after, false},
		{"synced before a reboot", Unattended{Boot: "another", Synced: true}, after, true},
	} {
		if got := c.saved.keptCommits(c.main); got != c.want {
			t.Errorf("%s: got %v", c.name, got)
		}
	}
}
