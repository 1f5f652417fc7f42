package config

import (
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"

	"github.com/walrust-go/walrust/internal/replication/quorum"
)

// Link holds the options of the peer link.
type Link struct {
	Listen, Advertise string // host:port; Advertise may have no port
	Upstream, Zone    string
	FastFailover      bool
	// CA, Cert and Key are the paths of the operator's own PEM files.
	CA, Cert, Key string
}

// On reports whether the node takes part in the link.
func (l Link) On() bool { return l.Listen != "" || l.Upstream != "" }

const maxZoneBytes = 64

func readLink(v *values) Link {
	l := Link{Listen: v.text("listen", ""), Advertise: v.text("advertise", ""), Upstream: v.text("upstream", ""),
		Zone: strings.ToLower(v.text("zone", "")), FastFailover: v.flag("fast_failover", true),
		CA: v.text("link_ca", ""), Cert: v.text("link_cert", ""), Key: v.text("link_key", "")}
	if _, err := strconv.ParseUint(l.Listen, 10, 16); err == nil {
		l.Listen = ":" + l.Listen
	}
	if l.Listen != "" && !isHostPort(l.Listen) {
		v.reject("listen", "host:port, such as 10.0.0.5:7400, or :7400 for every address")
	}
	if len(l.Advertise) > maxNameBytes || strings.ContainsAny(l.Advertise, "/@ ") {
		v.reject("advertise", "a host, or host:port")
	}
	if len(l.Zone) > maxZoneBytes {
		v.reject("zone", fmt.Sprintf("at most %d bytes", maxZoneBytes))
	}
	return l
}

func isHostPort(text string) bool {
	host, port, err := net.SplitHostPort(text)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	return err == nil && len(host) <= maxNameBytes && !strings.ContainsAny(host, "/@ ")
}

// Need returns how many followers the connection's commits wait for, or 0.
func (c Connection) Need() quorum.Need {
	switch {
	case c.Durability != Quorum && c.Durability != All:
		return 0
	case c.Acks > 0:
		return quorum.Need(c.Acks)
	case c.Durability == All:
		return quorum.All
	}
	return quorum.Majority
}

func (o Options) validateLink() error {
	l := o.Link
	switch {
	case o.Need() != 0 && l.Listen == "":
		return fmt.Errorf("durability=%s needs the peer link: add listen=HOST:PORT on every node, or use durability=bucket", o.Durability)
	case o.Need() == 0 && o.Acks > 0:
		return fmt.Errorf("acks has no effect with durability=%s: add durability=quorum", o.Durability)
	case l.Advertise != "" && l.Listen == "":
		return errors.New("advertise has no effect without listen: add listen=HOST:PORT")
	case (l.CA == "") != (l.Cert == "") || (l.CA == "") != (l.Key == ""):
		return errors.New("link_ca, link_cert and link_key go together: give all three, or none")
	}
	return nil
}
