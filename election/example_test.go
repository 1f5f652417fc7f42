package election_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/walrust-go/walrust/election"
)

func ExampleLeader() {
	replica, stop := startNodes("web-1", "web-2") // a file:// replica, where web-1 leads
	defer stop()

	leader, err := election.Leader(context.Background(), replica, election.LeaderOptions{})
	if err != nil {
		log.Fatal(err)
	}
	if leader.HeldAt(time.Now()) {
		fmt.Println(leader.InstanceID, "leads at", leader.Address)
	}
	// Output: web-1 leads at http://web-1:8080
}

func ExampleFollowers() {
	replica, stop := startNodes("web-1", "web-2", "web-3") // a file:// replica, where web-1 leads
	defer stop()

	followers, err := election.Followers(context.Background(), replica, election.FollowersOptions{})
	if err != nil {
		log.Fatal(err)
	}
	for _, follower := range followers {
		fmt.Println(follower.InstanceID, "lags by", follower.Lag)
	}
	// Output:
	// web-2 lags by 0s
	// web-3 lags by 0s
}

func ExampleEpochs() {
	replica, stop := startNodes("web-1", "web-2") // a file:// replica, where web-1 leads
	defer stop()

	epochs, err := election.Epochs(context.Background(), replica, election.EpochsOptions{Limit: 10})
	if err != nil {
		log.Fatal(err)
	}
	for _, epoch := range epochs {
		fmt.Printf("epoch %d: %s (%s)\n", epoch.Epoch, epoch.InstanceID, epoch.Reason)
	}
	// Output: epoch 1: web-1 (no lease)
}

func ExamplePromote() {
	replica, stop := startNodes("web-1", "web-2") // a file:// replica, where web-1 leads
	defer stop()

	leader, err := election.Promote(context.Background(), replica, "web-2", election.PromoteOptions{})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(leader.InstanceID, "leads in epoch", leader.Epoch)
	// Output: web-2 leads in epoch 2
}
