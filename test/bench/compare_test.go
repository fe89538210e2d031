package bench_test

import (
	"flag"
	"fmt"
	"strconv"
	"testing"
	"time"

	"vcard/test/rig"
)

var rounds = flag.Int("rounds", 10, "how many blocks each product runs of each measurement")

const (
	warmBlock = 200
	// A real chip takes 5 to 100 ms for a command.
	chipDelay = 20 * time.Millisecond
	// chipGap stands for the rest of an application's work, such as a handshake.
	chipGap   = 200 * time.Millisecond
	chipBlock = 5
)

// contest is both products with their keys on one swtpm.
type contest struct {
	*testing.B
	swtpm tcpTPM
	card  *rig.Rig
	peer  peer
}

// BenchmarkAgainstPeer, like the others here, takes its own samples: run it with -benchtime=1x.
func BenchmarkAgainstPeer(b *testing.B) {
	c := contest{B: b, swtpm: startSwtpm(b)}
	c.card = rig.New(b, rig.TPM(c.swtpm.TPM), rig.NoServe())
	// Both tokens have two keys.
	for label, replaces := range map[string]string{p256Label: "auth", rsaLabel: "sign"} {
		c.card.Run("vcard", "key", "delete", replaces)
		c.card.Run("vcard", "key", "generate", "--label", label, "--key", label)
	}
	c.peer = makePeer(b, c.card, c.swtpm)
	results.note("The other is tpm2-pkcs11, unless the line names one. Every signature was verified.")

	c.through(c.swtpm, func(p256, rsa [2]key) {
		c.warmSignatures("Warm P-256 signature", p256)
		c.warmSignatures("Warm RSA-2048 signature", rsa)
		c.wholeProcess("Whole pkcs11-tool, from idle", p256, 3**rounds, 1)
	})
	counter := startRelay(b, c.swtpm, 0)
	c.through(counter.tcpTPM, func(p256, rsa [2]key) {
		countCommands("TPM commands, idle to first signature", p256, counter.untilFirstSignature, mostFromIdle)
		countCommands("TPM commands, warm P-256 signature", p256, counter.ofWarmSignature, mostWarm)
		countCommands("TPM commands, warm RSA-2048 signature", rsa, counter.ofWarmSignature, mostWarm)
	})
	c.through(startRelay(b, c.swtpm, chipDelay).tcpTPM, func(p256, rsa [2]key) {
		c.slowSignatures("P-256, 200 ms apart", p256, chipGap, 1.2)
		c.slowSignatures("RSA-2048, 200 ms apart", rsa, chipGap, 1.2)
		c.slowSignatures("P-256, back to back", p256, 0, 0)
		c.slowSignatures("RSA-2048, back to back", rsa, 0, 0)
		c.wholeProcess("20 ms a command: whole pkcs11-tool", p256, *rounds, 1)
	})
}

// through leads both products to the TPM by one way. Each pair of keys has vcard's first.
func (c contest) through(way tcpTPM, measure func(p256, rsa [2]key)) {
	c.card.With("VCARD_TPM=" + way.Address).Serve()
	defer c.card.StopServe()
	pair := func(label string) [2]key { return [2]key{cardKey(c, c.card, label), c.peer.key(label, way)} }
	measure(pair(p256Label), pair(rsaLabel))
}

func (c contest) warmSignatures(what string, keys [2]key) {
	took := interleave(c, c.swtpm.TPM, *rounds,
		keys[0].warm(warmBlock, 0), keys[1].warm(warmBlock, 0), bareSign(c, c.swtpm.TPM, bareTemplate(keys[0].label), warmBlock))
	line := compared(what, took[0], took[1], 0.5)
	line.limit = fmt.Sprintf("%v (%.2f)", took[2], took[2].median()/took[1].median())
	results.add(line)
}

func (c contest) slowSignatures(what string, keys [2]key, gap time.Duration, most float64) {
	took := interleave(c, c.swtpm.TPM, (*rounds+1)/2, keys[0].warm(chipBlock, gap), keys[1].warm(chipBlock, gap))
	results.add(compared("20 ms a command: "+what, took[0], took[1], most))
}

func (c contest) wholeProcess(what string, keys [2]key, rounds int, most float64) {
	took := interleave(c, c.swtpm.TPM, rounds, keys[0].signWithTool, keys[1].signWithTool)
	results.add(compared(what, took[0], took[1], most))
}

func countCommands(what string, keys [2]key, commands func(key) []command, most int) {
	ours, theirs := len(commands(keys[0])), len(commands(keys[1]))
	results.add(row{what: what, vcard: strconv.Itoa(ours), other: strconv.Itoa(theirs)}.judged(fmt.Sprintf("<= %d", most), ours <= most))
}
