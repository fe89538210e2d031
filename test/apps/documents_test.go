package apps_test

import (
	"archive/zip"
	"bytes"
	"fmt"
	"io"

	"vcard/internal/must"
)

const letter = "TEST letter\nwith two lines\n"

func signsCMS(u *user) {
	u.WriteFile("letter.txt", []byte(letter))
	u.follow("cms-sign", onePIN)
	u.Expect(u.follow("cms-verify", noPIN), "Verification successful")
	u.WriteFile("letter.txt", []byte(letter+"and a third\n"))
	u.Expect(u.refused("cms-verify"), "Verification failure")
}

func decryptsCMS(u *user) {
	u.WriteFile("letter.txt", []byte(letter))
	u.follow("cms-encrypt", noPIN)
	u.Expect(u.follow("cms-decrypt", onePIN), letter)
}

func signsPDF(u *user) {
	u.WriteFile("letter.pdf", blankPDF())
	u.follow("pdf-sign", onePIN)
	u.Expect(u.follow("pdf-verify", noPIN), "OU=Signature", "Total document signed", "Signature is Valid")
	u.WriteFile("signed.pdf", bytes.Replace(u.ReadFile("signed.pdf"), []byte("595 842"), []byte("595 843"), 1))
	u.Expect(u.begin("pdf-verify")().screen, "Digest Mismatch")
}

func blankPDF() []byte {
	objects := []string{
		"/Type /Catalog /Pages 2 0 R",
		"/Type /Pages /Kids [3 0 R] /Count 1",
		"/Type /Page /Parent 2 0 R /MediaBox [0 0 595 842]",
	}
	body, table := "%PDF-1.7\n", fmt.Sprintf("xref\n0 %d\n0000000000 65535 f \n", len(objects)+1)
	for i, object := range objects {
		table += fmt.Sprintf("%010d 00000 n \n", len(body))
		body += fmt.Sprintf("%d 0 obj\n<< %s >>\nendobj\n", i+1, object)
	}
	return fmt.Appendf(nil, "%s%strailer\n<< /Size %d /Root 1 0 R >>\nstartxref\n%d\n%%%%EOF\n", body, table, len(objects)+1, len(body))
}

func signsWithJava(u *user) {
	var jar bytes.Buffer
	archive := zip.NewWriter(&jar)
	orFatal(io.WriteString(orFatal(archive.Create("letter.txt"))(u.t), letter))(u.t)
	must.Succeed(u.t, archive.Close())
	u.WriteFile("app.jar", jar.Bytes())

	// These programs end before the optimising compiler pays off.
	u.with("JAVA_TOOL_OPTIONS=-XX:TieredStopAtLevel=1 -XX:+UseSerialGC").follow("java", twoPINs)

	u.Expect(u.Try("openssl", "req", "-verify", "-noout", "-in", "auth.csr").Output, "verify OK")
	u.Expect(u.Run("openssl", "req", "-pubkey", "-noout", "-in", "auth.csr"), u.Run("openssl", "x509", "-pubkey", "-noout", "-in", "auth.pem"))

	// A jar's signature block is a CMS signature of its signature file.
	signed := orFatal(zip.OpenReader(u.Path("app.jar")))(u.t)
	defer func() { _ = signed.Close() }()
	for _, file := range signed.File {
		switch content := orFatal(io.ReadAll(orFatal(file.Open())(u.t)))(u.t); file.Name {
		case "META-INF/SIGN.SF":
			u.WriteFile("jar.sf", content)
		case "META-INF/SIGN.EC", "META-INF/SIGN.RSA":
			u.WriteFile("jar.p7s", content)
		}
	}
	u.Run("openssl", "cms", "-verify", "-binary", "-CAfile", "sign.pem", "-content", "jar.sf", "-inform", "DER", "-in", "jar.p7s")
}
