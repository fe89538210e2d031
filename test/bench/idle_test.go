package bench_test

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

// BenchmarkIdleServe watches a serve that has signed and then has nothing to do: one that pcscd polls, and one without a pcscd.
func BenchmarkIdleServe(b *testing.B) {
	rigs := []*rig.Rig{rig.New(b), rig.New(b)}
	for _, r := range rigs {
		cardKey(b, r, "auth").signWarm(10*warmBlock, 0)
		settle(b, r.TPM)
	}
	check(b, rigs[1].PCSCD.Stop())
	time.Sleep(3 * time.Second)

	before, began := []time.Duration{cpuTime(b, rigs[0].ServePID()), cpuTime(b, rigs[1].ServePID())}, time.Now()
	time.Sleep(time.Duration(*rounds) * 3 * time.Second)
	for i, what := range []string{"Idle serve", "Idle serve without pcscd"} {
		percent := 100 * (cpuTime(b, rigs[i].ServePID()) - before[i]).Seconds() / time.Since(began).Seconds()
		memory := residentMB(b, rigs[i].ServePID())
		results.add(
			row{what: what + ": share of a core", vcard: fmt.Sprintf("%.3f%%", percent)}.judged("< 0.1%", percent < 0.1),
			row{what: what + ": memory", vcard: fmt.Sprintf("%.1f MB", memory)}.judged("< 25 MB", memory < 25))
	}
}

// cpuTime has the scheduler's precision. The times in /proc/PID/stat count whole ticks.
func cpuTime(t testing.TB, pid int) (total time.Duration) {
	t.Helper()
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))
	if len(threads) == 0 {
		t.Fatalf("the kernel keeps no schedstat: %v", err)
	}
	for _, thread := range threads {
		total += time.Duration(procNumber(t, thread, `^(\d+)`))
	}
	return total
}

func residentMB(t testing.TB, pid int) float64 {
	t.Helper()
	return float64(procNumber(t, fmt.Sprintf("/proc/%d/status", pid), `VmRSS:\s*(\d+) kB`)) * 1024 / 1e6
}

func procNumber(t testing.TB, path, pattern string) int {
	t.Helper()
	content, err := os.ReadFile(path)
	check(t, err)
	return must(strconv.Atoi(string(regexp.MustCompile(pattern).FindSubmatch(content)[1])))
}
