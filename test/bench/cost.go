package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/walrust-go/walrust/test/harness"
)

const (
	maxRunTime     = 30 * time.Minute
	memoryInterval = 10 * time.Millisecond
)

// cost is what one task took, not counting the server's share of the CPU.
type cost struct {
	wall, cpu time.Duration
	peakBytes int64 // 0 if unknown
	output    string
}

type costs []cost

func (all costs) peakBytes() (peak int64) {
	for _, c := range all {
		peak = max(peak, c.peakBytes)
	}
	return peak
}

func (all costs) String() string {
	var wall, cpu []time.Duration
	for _, c := range all {
		wall, cpu = append(wall, c.wall), append(cpu, c.cpu)
	}
	text := fmt.Sprintf("%.2f s, %.2f s of CPU", median(wall).Seconds(), median(cpu).Seconds())
	if peak := all.peakBytes(); peak > 0 {
		text += fmt.Sprintf(", at most %.0f MB", float64(peak)/1e6)
	}
	return text
}

// measure runs a command that must succeed, with no environment but env.
func measure(t harness.T, env, command []string) (c cost) {
	ctx, cancel := context.WithTimeout(context.Background(), maxRunTime)
	defer cancel()
	var output strings.Builder
	cmd := exec.CommandContext(ctx, command[0], command[1:]...)
	cmd.Env, cmd.Stdout, cmd.Stderr = env, &output, &output
	syscall.Sync() // or this run's fsyncs would wait for the previous run's writes
	began := time.Now()
	must(t, cmd.Start())
	exited := make(chan error)
	go func() { exited <- cmd.Wait() }()
	for tick := time.Tick(memoryInterval); ; {
		select {
		case <-tick:
			c.peakBytes = max(c.peakBytes, residentBytes(cmd.Process.Pid, "VmHWM"))
		case err := <-exited:
			if err != nil {
				t.Fatalf("%s: %v\n%s", strings.Join(command, " "), err, &output)
			}
			c.wall, c.cpu = time.Since(began), cmd.ProcessState.UserTime()+cmd.ProcessState.SystemTime()
			c.output = output.String()
			return c
		}
	}
}

// residentBytes reads a field of a process's status. A peak is asked for while the
// process runs, because the figure that comes with its exit starts from the size of its parent.
func residentBytes(pid int, field string) (bytes int64) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)) // it may have just ended
	_, rest, _ := strings.Cut(string(status), field+":")
	_, _ = fmt.Sscan(rest, &bytes)
	return bytes << 10
}

// measureHere times work in this process.
func measureHere(t harness.T, work func()) cost {
	cpu := func() time.Duration {
		var usage syscall.Rusage
		must(t, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	syscall.Sync()
	began, before := time.Now(), cpu()
	work()
	return cost{wall: time.Since(began), cpu: cpu() - before}
}
