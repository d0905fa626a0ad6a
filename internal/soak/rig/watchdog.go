//go:build unix

package rig

import (
	"fmt"
	"io"
	"os/exec"
	"syscall"
)

// Watchdog is a shell that runs a script when it is released or this process
// dies, even by SIGKILL or a test's timeout, which skip every deferred call.
type Watchdog struct {
	shell *exec.Cmd
	// lifeline is the shell's input, which the kernel closes when we die.
	lifeline io.Closer
}

// NewWatchdog starts a watchdog in a process group of its own. A nil env is
// this process's environment.
func NewWatchdog(script string, env []string) (*Watchdog, error) {
	// A group that is orphaned while a member is stopped gets SIGHUP.
	shell := exec.Command("sh", "-c", "trap '' HUP; read -r line; "+script)
	shell.Env = env
	shell.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	lifeline, err := shell.StdinPipe()
	if err == nil {
		err = shell.Start()
	}
	if err != nil {
		return nil, fmt.Errorf("starting a watchdog: %w", err)
	}
	return &Watchdog{shell, lifeline}, nil
}

// Adopt has cmd start in the watchdog's process group.
func (w *Watchdog) Adopt(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pgid: w.shell.Process.Pid}
}

// Release runs the script and waits for it.
func (w *Watchdog) Release() {
	_ = w.lifeline.Close()
	_ = w.shell.Wait() // the script may kill its own shell
}
