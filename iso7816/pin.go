package iso7816

// Role is what a PIN is for.
type Role string

// The roles of a PIN.
const (
	// RoleUser stays verified until logout or reset.
	RoleUser Role = "user"
	// RoleSignature is good for one key operation a VERIFY.
	RoleSignature Role = "signature"
	// RolePUK unblocks the card's other PINs, and guards no key.
	RolePUK Role = "puk"
)

// PIN describes a PIN or the PUK. Its value lives in the Backend alone.
type PIN struct {
	Reference byte   `json:"reference"`
	Label     string `json:"label"`
	Role      Role   `json:"role"`
	Tries     int    `json:"tries"`
	// MinLength and MaxLength count bytes.
	MinLength  int  `json:"min_length"`
	MaxLength  int  `json:"max_length"`
	DigitsOnly bool `json:"digits_only,omitempty"`
}
