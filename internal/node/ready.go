package node

import (
	"context"
	"errors"
	"time"

	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// awaitReady is an open's wait for the node's role and the database's data.
func (d *Database) awaitReady() error {
	if err := d.awaitUnpark(); err != nil {
		return err
	}
	if d.wasReady.Load() && (d.Control.PositionVerified.Load() != 0 || d.Status().Error != "") && !d.takingOver() && !d.Status().Adopting {
		return nil
	}
	var hasDataSince time.Duration
	err := d.Node.Await(context.Background(), task.StandbyCheck, func() (bool, error) {
		if d.Detached.Load() {
			return false, local.ErrStopped
		}
		// The lease's status is read before Epoch, so that Decided speaks of an epoch that is visible.
		lease, status := d.Node.LeaseStatus(), d.Status()
		if !status.Attempted || status.Error != "" {
			gaveUp := status.Failures >= local.OpenTries
			if d.OutsideWriters.Load() && !status.HasData && !status.Refused && !status.Permanent {
				// `walrust run` waits for the bucket, and a signal can end that wait. With the lease in
				// hand the open returns, so that the supervisor can give the lease up.
				return gaveUp && d.Node.Control.Epoch.Load() != 0, nil
			}
			if status.Refused || (gaveUp && !status.HasData) {
				return false, errors.New(status.Error)
			}
			return gaveUp, nil // in an outage, a file with data opens as it is
		}
		if status.Adopting && lease.Failures < local.OpenTries {
			return false, nil
		}
		if epoch := d.Node.Control.Epoch.Load(); epoch != 0 {
			return d.Control.FencedEpoch.Load() == epoch, nil
		}
		if hasDataSince == 0 {
			hasDataSince = local.Now()
		}
		if lease.Withdrawn && !isProxy.Load() && local.Now()-hasDataSince < proxyNoticeTimeout {
			return false, nil
		}
		return lease.Decided || lease.Failures >= local.OpenTries || local.Now()-hasDataSince > local.StopTimeout, nil
	})
	d.wasReady.Store(err == nil)
	return err
}

// awaitUnpark has a parked file opened again, by whichever process runs the database.
func (d *Database) awaitUnpark() error {
	if !d.Control.Parked.Load() {
		return nil
	}
	if file := d.runner.Load().File(); file != nil {
		err := file.Wake()
		d.Node.Work.Notify()
		if err != nil {
			report.Errorf("%s: %v", d.Path, err)
		}
		return err
	}
	d.Node.Work.Notify()
	return d.Node.Await(context.Background(), task.StandbyCheck, func() (bool, error) {
		if status := d.Status(); d.Control.Parked.Load() && (status.Refused || status.Failures >= local.OpenTries) {
			return false, errors.New(status.Error)
		}
		return !d.Control.Parked.Load() || d.Detached.Load(), nil
	})
}

// takingOver reports whether the node holds the lease, and is about to open the gate.
func (d *Database) takingOver() bool {
	epoch := d.Node.Control.Epoch.Load()
	return epoch != 0 && d.Control.FencedEpoch.Load() != epoch && d.Status().Error == ""
}
