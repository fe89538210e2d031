.PHONY: demo-issuer

demo-issuer: build ## enrol a card on swtpm, log in with it, and see it expire, change platform and be revoked
	@scripts/install-packages scripts/packages/demo.txt scripts/packages/test-enrolment.txt
	cd test/issuer && VCARD_TEST_BIN=$(CURDIR)/bin $(GO) test -run '^TestDemo$$' -narrate
