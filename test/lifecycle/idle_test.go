package lifecycle_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"
	"time"

	"vcard/test/rig"
)

// BenchmarkIdleServe reports what serve takes while pcscd polls it, and while there is no pcscd. Try -benchtime 30s.
func BenchmarkIdleServe(b *testing.B) {
	for _, reader := range []string{"polled", "absent"} {
		b.Run(reader, func(b *testing.B) {
			r := rig.New(b)
			signs(r, authKey, rig.PIN)
			if reader == "absent" {
				check(b, r.PCSCD.Stop())
			}
			time.Sleep(2 * time.Second)
			before := cpuTime(b, r.ServePID())
			for b.Loop() {
				time.Sleep(time.Second)
			}
			b.ReportMetric(100*float64(cpuTime(b, r.ServePID())-before)/float64(b.Elapsed()), "%core")
			b.ReportMetric(float64(procNumber(b, fmt.Sprintf("/proc/%d/status", r.ServePID()), `VmRSS:\s*(\d+)`))/1024, "MiB")
			b.ReportMetric(0, "ns/op")
		})
	}
}

func cpuTime(b *testing.B, pid int) (total time.Duration) {
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))
	if len(threads) == 0 {
		b.Fatalf("the kernel keeps no schedstat: %v", err)
	}
	for _, thread := range threads {
		total += time.Duration(procNumber(b, thread, `^(\d+)`))
	}
	return total
}

func procNumber(b *testing.B, path, pattern string) int {
	content, err := os.ReadFile(path)
	check(b, err)
	number, err := strconv.Atoi(string(regexp.MustCompile(pattern).FindSubmatch(content)[1]))
	check(b, err)
	return number
}
