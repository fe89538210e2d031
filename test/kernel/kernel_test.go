// Package kernel runs the tests in guest on Debian's kernel in QEMU, where swtpm is behind a real /dev/tpmrm0.
package kernel

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"vcard/internal/must"
)

// kernelPackage depends on Debian's newest small kernel, which has the TPM's drivers built in.
const kernelPackage = "linux-image-cloud-amd64"

const patience = 8 * time.Minute

func TestLifeCycleOnTheKernelsDevice(t *testing.T) {
	dir := t.TempDir()
	run(t, ".", "go", "build", "-ldflags=-s", "-o", filepath.Join(dir, "vcard"), "vcard/cmd/vcard")
	run(t, ".", "go", "test", "-c", "-tags=guest", "-vet=off", "-ldflags=-s", "-o", filepath.Join(dir, "init"), "./guest")
	writeInitramfs(t, dir, "init", "vcard")
	image := kernel(t)

	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	qemu := exec.CommandContext(ctx, "qemu-system-x86_64", "-nodefaults", "-no-reboot", "-display", "none", "-nic", "none",
		"-machine", "q35,accel=tcg", "-m", "512", "-serial", "stdio",
		"-chardev", "socket,id=swtpm,fd=3", "-tpmdev", "emulator,id=tpm,chardev=swtpm", "-device", "tpm-crb,tpmdev=tpm",
		"-kernel", image, "-initrd", filepath.Join(dir, "initramfs"),
		"-append", "console=ttyS0 quiet panic=-1 no_timer_check cryptomgr.notests -- -test.v")
	qemu.ExtraFiles = []*os.File{startSwtpm(t)}
	qemu.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	output, err := qemu.CombinedOutput()
	console := strings.ReplaceAll(string(output), "\r", "")
	t.Log(console)
	if err != nil || !strings.Contains(console, "--- PASS: TestLifeCycle ") || !strings.Contains(console, "\nPASS\n") {
		t.Fatalf("the guest's tests did not pass (QEMU: %v)", err)
	}
}

// startSwtpm returns QEMU's end of swtpm's control channel.
func startSwtpm(t *testing.T) *os.File {
	pair, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	must.Succeed(t, err)
	ours, theirs := os.NewFile(uintptr(pair[0]), "qemu"), os.NewFile(uintptr(pair[1]), "swtpm")
	swtpm := exec.Command("swtpm", "socket", "--tpm2", "--tpmstate", "dir="+t.TempDir(), "--ctrl", "type=unixio,clientfd=3")
	swtpm.ExtraFiles, swtpm.SysProcAttr = []*os.File{theirs}, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must.Succeed(t, swtpm.Start())
	must.Succeed(t, theirs.Close())
	t.Cleanup(func() { _, _, _ = ours.Close(), swtpm.Process.Kill(), swtpm.Wait() })
	return ours
}

// kernel downloads and unpacks the kernel's package, unless an earlier run has. It installs nothing.
func kernel(t *testing.T) string {
	cache, err := os.UserCacheDir()
	must.Succeed(t, err)
	cache = filepath.Join(cache, "vcard-test")
	if found, _ := filepath.Glob(filepath.Join(cache, "vmlinuz-*")); found != nil {
		return found[len(found)-1]
	}
	name := regexp.MustCompile(`Depends: (linux-image-(\S+))`).FindStringSubmatch(run(t, ".", "apt-cache", "depends", kernelPackage))
	if name == nil {
		t.Fatalf("apt knows no %s: run apt-get update, or put an x86-64 kernel at %s/vmlinuz-VERSION", kernelPackage, cache)
	}
	must.Succeed(t, os.MkdirAll(cache, 0o755))
	work, err := os.MkdirTemp(cache, "download")
	must.Succeed(t, err)
	defer func() { _ = os.RemoveAll(work) }()
	image := "vmlinuz-" + name[2]
	run(t, work, "apt-get", "download", name[1])
	run(t, work, "sh", "-c", `dpkg-deb --fsys-tarfile *.deb | tar -x --occurrence "./boot/$0"`, image)
	must.Succeed(t, os.Rename(filepath.Join(work, "boot", image), filepath.Join(cache, image)))
	return filepath.Join(cache, image)
}

// writeInitramfs packs programs in cpio's "newc" format.
func writeInitramfs(t *testing.T, dir string, programs ...string) {
	var archive bytes.Buffer
	add := func(name string, mode int, content []byte) {
		pad := func() { archive.Write(make([]byte, -archive.Len()&3)) }
		archive.WriteString("070701")
		for _, field := range []int{0, mode, 0, 0, 1, 0, len(content), 0, 0, 0, 0, len(name) + 1, 0} {
			fmt.Fprintf(&archive, "%08X", field)
		}
		archive.WriteString(name + "\x00")
		pad()
		archive.Write(content)
		pad()
	}
	for _, name := range programs {
		content, err := os.ReadFile(filepath.Join(dir, name))
		must.Succeed(t, err)
		add(name, syscall.S_IFREG|0o755, content)
	}
	add("TRAILER!!!", 0, nil)
	must.Succeed(t, os.WriteFile(filepath.Join(dir, "initramfs"), archive.Bytes(), 0o600))
}

// run has Go build static programs for the guest.
func run(t *testing.T, dir, name string, args ...string) string {
	t.Helper()
	cmd := exec.Command(name, args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "CGO_ENABLED=0", "GOARCH=amd64", "GOAMD64=v1", "LC_ALL=C")
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
	return string(output)
}
