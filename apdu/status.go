package apdu

import "fmt"

// Status is a status word, SW1 then SW2. It is an error too, so that it can be returned and wrapped as one.
type Status uint16

// The status words of ISO/IEC 7816-4 that have no count in them.
const (
	OK                         Status = 0x9000
	EndOfFile                  Status = 0x6282
	MemoryFailure              Status = 0x6581
	WrongLength                Status = 0x6700
	ChannelUnsupported         Status = 0x6881
	SecureMessagingUnsupported Status = 0x6882
	chainUnfinished            Status = 0x6883
	WrongFileType              Status = 0x6981
	NotVerified                Status = 0x6982
	Blocked                    Status = 0x6983
	ConditionsNotMet           Status = 0x6985
	NoCurrentEF                Status = 0x6986
	WrongData                  Status = 0x6A80
	FunctionUnsupported        Status = 0x6A81
	FileNotFound               Status = 0x6A82
	MemoryFull                 Status = 0x6A84
	WrongParameters            Status = 0x6A86
	LengthContradictsP1P2      Status = 0x6A87
	ReferenceNotFound          Status = 0x6A88
	FileExists                 Status = 0x6A89
	NameExists                 Status = 0x6A8A
	WrongOffset                Status = 0x6B00
	InstructionUnsupported     Status = 0x6D00
	ClassUnsupported           Status = 0x6E00
	Fault                      Status = 0x6F00
)

const (
	moreData  Status = 0x6100
	triesLeft Status = 0x63C0
	maxTries         = 0x0F
)

var meanings = map[Status]string{
	OK:                         "ok",
	EndOfFile:                  "end of file",
	MemoryFailure:              "memory failure",
	WrongLength:                "wrong length",
	ChannelUnsupported:         "logical channels not supported",
	SecureMessagingUnsupported: "secure messaging not supported",
	chainUnfinished:            "last command of the chain expected",
	WrongFileType:              "command does not suit the file",
	NotVerified:                "security status not satisfied",
	Blocked:                    "blocked",
	ConditionsNotMet:           "conditions of use not satisfied",
	NoCurrentEF:                "no current EF",
	WrongData:                  "wrong data",
	FunctionUnsupported:        "function not supported",
	FileNotFound:               "file not found",
	MemoryFull:                 "not enough memory",
	WrongParameters:            "wrong P1 or P2",
	LengthContradictsP1P2:      "length does not suit P1 and P2",
	ReferenceNotFound:          "referenced data not found",
	FileExists:                 "file exists",
	NameExists:                 "DF name exists",
	WrongOffset:                "offset outside the file",
	InstructionUnsupported:     "instruction not supported",
	ClassUnsupported:           "class not supported",
	Fault:                      "fault",
}

// TriesLeft is 63Cx. A count above 15 reads as 15.
func TriesLeft(tries int) Status { return triesLeft | Status(min(max(tries, 0), maxTries)) }

// MoreData is 61xx, for a number of bytes that wait for GET RESPONSE. From 256 on it is 6100.
func MoreData(waiting int) Status {
	if waiting >= maxShortNe {
		return moreData
	}
	return moreData | Status(waiting)
}

// Error returns the word in hex and what it means, such as "6A82 file not found".
func (s Status) Error() string {
	meaning, known := meanings[s]
	switch {
	case known:
	case s&0xFF00 == moreData:
		meaning = "more data"
	case s&^maxTries == triesLeft:
		meaning = fmt.Sprintf("tries left: %d", uint16(s&maxTries))
	default:
		meaning = "unknown status"
	}
	return fmt.Sprintf("%04X %s", uint16(s), meaning)
}
