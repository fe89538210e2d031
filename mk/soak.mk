SIGNATURES ?= 100000
RESETS ?= 1000

.PHONY: soak
soak: demo-packages ## make 100,000 signatures and 1,000 resets from four clients, and watch for errors and leaks
	@scripts/install-packages scripts/packages/test-rig.txt
	$(GO) test -count=1 -v -timeout=2h ./test/soak -signatures=$(SIGNATURES) -resets=$(RESETS)

.PHONY: all-cuts
all-cuts: test-packages ## cut each operation off at every step in three ways, where `make test` takes one
	$(GO) test -count=1 -v -timeout=30m -run=CutOff ./test/faults ./test/issuer -all-cuts
