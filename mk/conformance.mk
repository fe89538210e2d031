.PHONY: conformance

conformance: build-packages ## run the APDU scripts of every profile, in process and through a private pcscd
	@scripts/install-packages scripts/packages/demo.txt scripts/packages/test-conformance.txt
	$(GO) test -count=1 -v -run '^TestScripts(InProcess|ThroughPCSCD)$$' ./test/conformance
