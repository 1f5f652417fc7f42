package lease

import "github.com/walrust-go/walrust/election"

// takeCandidacy tells the elector, and the node's registration, whether the node is withdrawn.
func (d *Driver) takeCandidacy(elector *election.Elector) {
	if withdrawn := d.node.Withdrawn(); withdrawn != d.withdrawn {
		d.withdrawn, elector.Withdrawn = withdrawn, withdrawn
		d.shared.RequestRegistration()
	}
}
