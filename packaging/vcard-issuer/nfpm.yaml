name: vcard-issuer
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: net
priority: optional
maintainer: ${MAINTAINER}
license: Apache-2.0
description: |
  registration authority and CA for vcard's smart cards
  vcard-issuer enrols cards whose TPM proves their keys and PIN policy,
  certifies those keys, renews their licences and publishes the CRL.
depends:
  - libc6 (>= 2.34)
  - systemd | systemd-standalone-sysusers
  - systemd | systemd-standalone-tmpfiles
contents:
  - {src: dist/root/vcard-issuer/usr, dst: /usr, type: tree}
scripts:
  postinstall: packaging/vcard-issuer/postinst
  preremove: packaging/vcard-issuer/prerm
