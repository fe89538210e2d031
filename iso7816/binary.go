package iso7816

import (
	"bytes"
	"fmt"

	"vcard/apdu"
)

// shortIdentifier in P1 says that P1 names the file, which none of our files has a short identifier for.
const shortIdentifier = 0x80

// binaryTarget returns the current EF and the offset in it, once the rule for the operation allows it.
func (s *Session) binaryTarget(command apdu.Command, rule func(Access) Rule) (*File, int, error) {
	if command.P1&shortIdentifier != 0 {
		return nil, 0, fmt.Errorf("%w: short EF identifiers", apdu.FunctionUnsupported)
	}
	file, err := s.currentFile(KindEF)
	if err != nil {
		return nil, 0, err
	}
	if _, err := s.authorise(rule(file.Access)); err != nil {
		return nil, 0, err
	}
	offset := int(command.P1)<<8 | int(command.P2)
	if offset >= file.Size() {
		return nil, 0, apdu.WrongOffset
	}
	return file, offset, nil
}

func (s *Session) readBinary(command apdu.Command) ([]byte, error) {
	if len(command.Data) > 0 || command.Ne == 0 {
		return nil, apdu.WrongLength
	}
	file, offset, err := s.binaryTarget(command, func(a Access) Rule { return a.Read })
	if err != nil {
		return nil, err
	}
	data := file.read(offset, min(command.Ne, file.Size()-offset))
	if len(data) < command.Ne && !command.WantsAll() && !s.config.Dialect.QuietShortRead {
		return data, apdu.EndOfFile
	}
	return data, nil
}

func (s *Session) updateBinary(command apdu.Command) ([]byte, error) {
	if len(command.Data) == 0 {
		return nil, apdu.WrongLength
	}
	file, offset, err := s.binaryTarget(command, func(a Access) Rule { return a.Update })
	if err != nil {
		return nil, err
	}
	if offset+len(command.Data) > file.Size() {
		return nil, fmt.Errorf("%w: the file has %d bytes", apdu.MemoryFull, file.Size())
	}
	// Middleware rewrites a whole directory to add one record, so most of its writes change nothing.
	if bytes.Equal(file.read(offset, len(command.Data)), command.Data) {
		return nil, nil
	}
	content := file.Content()
	copy(content[offset:], command.Data)
	// Zeros in the headroom stay there, or each rewrite would grow the file. Nor may it shrink under a writer.
	stored := max(len(file.Data), len(bytes.TrimRight(content, "\x00")))
	return nil, s.change(file, func() { file.Data = content[:stored] })
}
