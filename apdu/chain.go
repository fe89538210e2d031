package apdu

import (
	"bytes"
	"fmt"
	"slices"
)

// ChainBit in an interindustry CLA says that more parts of the command follow.
const ChainBit = 0x10

// MaxData is the most data that a Chain takes for one command, whether chained or extended.
const MaxData = 32768

// Chain joins the parts of a chained command. The zero value is ready for use.
type Chain struct {
	open   bool
	header [4]byte
	data   []byte
}

// Add takes the next command. Once that is the last part, or not chained at all, it returns the whole
// command, whose Data is valid until Reset. A command that does not continue an open chain gives
// chainUnfinished, and too much data WrongLength; both drop the chain.
func (c *Chain) Add(part Command) (whole Command, complete bool, err error) {
	last := part.CLA&0x80 != 0 || part.CLA&ChainBit == 0
	if !last {
		part.CLA &^= ChainBit
	}
	if !c.open {
		c.Reset()
	} else if part.Header() != c.header {
		c.Reset()
		return Command{}, false, chainUnfinished
	}
	if len(c.data)+len(part.Data) > MaxData {
		c.Reset()
		return Command{}, false, fmt.Errorf("%w: a command takes at most %d bytes", WrongLength, MaxData)
	}
	c.grow(part.Data)
	c.open, c.header = !last, part.Header()
	if !last {
		return Command{}, false, nil
	}
	part.Data = c.data
	return part, true, nil
}

// grow appends without leaving a copy behind, since the data may be a PIN or a key.
func (c *Chain) grow(more []byte) {
	if len(c.data)+len(more) > cap(c.data) {
		outgrown := c.data
		c.data = slices.Grow(outgrown, len(more))
		clear(outgrown)
	}
	c.data = append(c.data, more...)
}

// Reset drops the chain and wipes its data.
func (c *Chain) Reset() {
	clear(c.data)
	*c = Chain{}
}

// Outbox hands out a response in pieces, for GET RESPONSE. The zero value is empty.
type Outbox struct {
	data   []byte
	status Status
}

// Put replaces what waits with a copy of the response.
func (o *Outbox) Put(response Response) {
	o.Reset()
	o.data, o.status = bytes.Clone(response.Data), response.Status
}

// Waiting is the number of bytes not yet taken.
func (o *Outbox) Waiting() int { return len(o.data) }

// Take returns the next response APDU, with at most ne bytes of data, and wipes them here.
// Its status is 61xx until the last piece, which has the response's own.
func (o *Outbox) Take(ne int) (encoded []byte, status Status) {
	piece := Response{Data: o.data[:min(ne, len(o.data))], Status: o.status}
	if o.data = o.data[len(piece.Data):]; len(o.data) > 0 {
		piece.Status = MoreData(len(o.data))
	}
	defer clear(piece.Data)
	return piece.Bytes(), piece.Status
}

// Reset wipes what waits.
func (o *Outbox) Reset() {
	clear(o.data)
	*o = Outbox{}
}
