package lifecycle_test

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"vcard/internal/must"
	"vcard/test/rig"
)

const nobody = 65534

// TestDemoLeavesNothing runs demo without root, and ends it in each way that a CI might.
func TestDemoLeavesNothing(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		signal syscall.Signal
		group  bool
		status int
	}{
		"SIGTERM":              {syscall.SIGTERM, false, 128 + int(syscall.SIGTERM)},
		"SIGKILL":              {syscall.SIGKILL, false, -1},
		"SIGKILL to the group": {syscall.SIGKILL, true, -1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := rig.New(t, rig.NoCard())
			demo := r.Command("vcard", "demo", "--", "sh", "-c",
				`opensc-tool --atr >&2 && echo $$ $(tr -dc 0-9 <$VCARD_DIR/../pcscd.pid) $(dirname $VCARD_DIR) && exec sleep 600`)
			withoutRoot(t, demo)
			var stderr strings.Builder
			demo.Stderr = &stderr
			stdout, err := demo.StdoutPipe()
			must.Succeed(t, err)
			must.Succeed(t, demo.Start())
			var child, pcscd int
			var folder string
			if _, err := fmt.Fscanln(bufio.NewReader(stdout), &child, &pcscd, &folder); err != nil {
				t.Fatalf("demo ended with %v: %s", demo.Wait(), &stderr)
			}

			target := demo.Process.Pid
			if test.group {
				target = -target
			}
			must.Succeed(t, syscall.Kill(target, test.signal))
			_ = demo.Wait()
			if status := demo.ProcessState.ExitCode(); status != test.status {
				t.Errorf("status %d, want %d: %s", status, test.status, &stderr)
			}
			r.Await("the folder and the processes to go", func() bool {
				_, err := os.Stat(folder)
				return os.IsNotExist(err) && hasEnded(child) && hasEnded(pcscd)
			})
		})
	}
}

// hasEnded also holds for a zombie, which a container's first process may never collect.
func hasEnded(pid int) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	return err != nil || strings.Contains(string(status), "(zombie)")
}

// withoutRoot runs a command as nobody if we are root, from a copy of its program that nobody can reach.
func withoutRoot(t *testing.T, cmd *exec.Cmd) {
	if os.Geteuid() != 0 {
		return
	}
	dir, err := os.MkdirTemp("/tmp", "vcard-nobody")
	must.Succeed(t, err)
	t.Cleanup(func() { must.Succeed(t, os.RemoveAll(dir)) })
	must.Succeed(t, os.Chown(dir, nobody, nobody))
	// A file that this process has open for writing cannot be run while another test forks.
	must.Succeed(t, exec.Command("install", cmd.Path, dir).Run())
	cmd.Path, cmd.Dir = filepath.Join(dir, "vcard"), dir
	cmd.Env = append(cmd.Env, "HOME="+dir, "TMPDIR="+dir, "PATH=/usr/bin:/bin")
	cmd.SysProcAttr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
}
