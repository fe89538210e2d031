package apdu

import (
	"bytes"
	"errors"
	"slices"
	"testing"
)

func mustWait(t *testing.T, chain *Chain, part Command) {
	t.Helper()
	if _, complete, err := chain.Add(part); complete || err != nil {
		t.Fatalf("a chained part gave %v, %v", complete, err)
	}
}

func TestChainWipesEveryCopy(t *testing.T) {
	var chain Chain
	mustWait(t, &chain, Command{CLA: ChainBit, INS: 0xDA, Data: []byte("secret")})
	outgrown := chain.data
	whole, complete, err := chain.Add(Command{INS: 0xDA, Data: bytes.Repeat([]byte("s"), 200), Ne: 5})
	if err != nil || !complete || whole.Ne != 5 || len(whole.Data) != 206 || !bytes.HasPrefix(whole.Data, []byte("secrets")) {
		t.Fatalf("got %+v, %v, %v", whole, complete, err)
	}
	chain.Reset()
	if left := bytes.Trim(slices.Concat(outgrown, whole.Data), "\x00"); len(left) > 0 {
		t.Errorf("%q is still in memory", left)
	}
}

func TestBrokenChainsAreDropped(t *testing.T) {
	for name, c := range map[string]struct {
		next Command
		want Status
	}{
		"another instruction": {Command{INS: 0xA4}, chainUnfinished},
		"another P2":          {Command{CLA: ChainBit, INS: 0x2A, P2: 1}, chainUnfinished},
		"another class":       {Command{CLA: 0x80, INS: 0x2A}, chainUnfinished},
		"too much":            {Command{INS: 0x2A, Data: make([]byte, MaxData)}, WrongLength},
	} {
		var chain Chain
		mustWait(t, &chain, Command{CLA: ChainBit, INS: 0x2A, Data: []byte{1}})
		if _, _, err := chain.Add(c.next); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v", name, err)
		}
		if whole, complete, _ := chain.Add(Command{INS: 0x2A, Data: []byte{2}}); !complete || !bytes.Equal(whole.Data, []byte{2}) {
			t.Errorf("%s: the next command has the data %X", name, whole.Data)
		}
	}
}

func TestProprietaryClassesHaveNoChainBit(t *testing.T) {
	if whole, complete, err := new(Chain).Add(Command{CLA: 0x90}); err != nil || !complete || whole.CLA != 0x90 {
		t.Errorf("got %+v, %v, %v", whole, complete, err)
	}
}

func TestOutboxCountsDownAndWipes(t *testing.T) {
	var outbox Outbox
	outbox.Put(Response{Data: bytes.Repeat([]byte{7}, 300), Status: EndOfFile})
	held := outbox.data
	for _, step := range []struct {
		ne, length int
		status     Status
	}{{0, 0, 0x6100}, {256, 256, 0x612C}, {43, 43, 0x6101}, {256, 1, EndOfFile}} {
		got, status := outbox.Take(step.ne)
		if want := (Response{bytes.Repeat([]byte{7}, step.length), step.status}); !bytes.Equal(got, want.Bytes()) || status != step.status {
			t.Errorf("Ne %d: got %X", step.ne, got)
		}
	}
	if outbox.Waiting() != 0 || bytes.IndexByte(held, 7) >= 0 {
		t.Error("data is left in the outbox")
	}
}

// FuzzChaining sends data through a chain and back through an outbox, in pieces of any size.
func FuzzChaining(f *testing.F) {
	f.Add(bytes.Repeat([]byte("data"), 200), uint8(254))
	f.Fuzz(func(t *testing.T, data []byte, size uint8) {
		data, step := data[:min(len(data), MaxData)], int(size)+1
		var chain Chain
		for piece := range slices.Chunk(data, step) {
			mustWait(t, &chain, Command{CLA: ChainBit, Data: piece})
		}
		whole, _, err := chain.Add(Command{})
		var outbox Outbox
		outbox.Put(Response{Data: whole.Data, Status: OK})
		var back []byte
		for outbox.Waiting() > 0 {
			piece, _ := outbox.Take(step)
			back = append(back, piece[:len(piece)-2]...)
		}
		if err != nil || !bytes.Equal(back, data) {
			t.Fatalf("%X came back as %X, %v", data, back, err)
		}
	})
}
