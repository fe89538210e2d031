package fixed

import (
	"vcard/apdu"
	"vcard/iso7816"
)

// SelectWithLogout is SELECT for a card whose clients log out by selecting its main application, the MF, by name.
// They select the MF and other folders by identifier between a VERIFY and the operation, so that keeps the logins.
func SelectWithLogout() iso7816.Instruction {
	const byName = 0x04
	return iso7816.Instruction{INS: 0xA4, Name: "SELECT", Run: func(session *iso7816.Session, command apdu.Command) ([]byte, error) {
		response, err := session.Standard(command)
		if folder, _ := session.Current(); err == nil && command.P1 == byName && folder.ID == iso7816.MF {
			session.LogoutAll()
		}
		return response, err
	}}
}
