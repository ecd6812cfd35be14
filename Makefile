PREFIX ?= $(if $(filter 0,$(shell id -u)),/usr/local,$(HOME)/.local)
FUZZTIME ?= 5s
TESTFLAGS ?=

GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT := $(CURDIR)/bin/golangci-lint-$(GOLANGCI_LINT_VERSION)/golangci-lint

# Each word is FILE-OR-PROGRAM:DEBIAN-PACKAGE.
TEST_NEEDS := curl:curl jq:jq swtpm:swtpm swtpm_setup:swtpm-tools gcc:gcc /usr/include/stdlib.h:libc6-dev \
	/usr/include/openssl/aes.h:libssl-dev ip:iproute2 nft:nftables unshare:util-linux mount:mount mkfs.ext4:e2fsprogs git:git strace:strace systemd-analyze:systemd

MODULES := $(shell find . -name go.mod -not -path '*/testdata/*' -not -path '*/node_modules/*' -exec dirname {} \; | sort)
in-each-module = for module in $(MODULES); do (cd $$module && $(1)) || exit; done

export PATH := $(PATH):/usr/sbin:/sbin

.PHONY: build install test test-needs lint fuzz generate clean

build:
	CGO_ENABLED=0 go build -o bin/pawl ./cmd/pawl

install: build
	install -d '$(DESTDIR)$(PREFIX)/bin'
	install -m 755 bin/pawl '$(DESTDIR)$(PREFIX)/bin/pawl'
	@case ":$$PATH:" in *':$(PREFIX)/bin:'*) ;; *) echo 'Add $(PREFIX)/bin to your PATH.' >&2 ;; esac

test: test-needs
	$(call in-each-module,go test -timeout 20m $(TESTFLAGS) ./...)

test-needs: bin/promtool
	@scripts/install-missing $(TEST_NEEDS)

bin/promtool:
	@scripts/fetch-promtool $@

lint: test-needs $(GOLANGCI_LINT)
	$(call in-each-module,go vet ./... && '$(GOLANGCI_LINT)' run --config '$(CURDIR)/.golangci.yml' ./...)

$(GOLANGCI_LINT):
	GOBIN='$(@D)' go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)

fuzz: test-needs
	scripts/fuzz $(FUZZTIME)

generate:
	@scripts/install-missing protoc:protobuf-compiler
	go build -o bin/protoc-gen-go google.golang.org/protobuf/cmd/protoc-gen-go
	protoc --plugin=bin/protoc-gen-go --go_out=. --go_opt=paths=source_relative internal/format/wire/*.proto

clean:
	rm -rf bin dist

SEEDS ?= 25000
# A random start makes each long sweep cover new seeds.
FROM ?= $(shell od -An -N4 -tu4 /dev/urandom | tr -d ' ')
PROTOCOLS ?= rbcast mr2fbc mr2fbec bo2fbc atomicbcast pbft safe-agreement bg arcast oarcast broadcast vr approx

.PHONY: sim mutants search

sim: build
	@from=$(FROM); echo "Starting at seed $$from. To repeat this sweep: make sim FROM=$$from SEEDS=$(SEEDS)"; \
	for protocol in $(PROTOCOLS); do bin/pawl sim $$protocol --from $$from --seeds $(SEEDS) || exit; done

mutants:
	go run ./internal/sim/mutants $(FAULTS)

search:
	PAWL_SEARCH=long go test -count 1 -timeout 1h -v -run TestEveryInterleaving ./internal/member/restart

BENCHFLAGS ?=

.PHONY: bench

bench: build
	@scripts/install-missing swtpm:swtpm ss:iproute2
	CGO_ENABLED=0 go build -o bin/ ./internal/cli/load/profiled
	cd bench && CGO_ENABLED=0 go build -tags cometbft -o ../bin/ . ./raft ./cometbft
	bin/bench $(BENCHFLAGS)

DIST ?= dist
ARCHES ?= amd64 arm64
DISTFLAGS ?= -trimpath

.PHONY: dist

dist:
	@scripts/install-missing dpkg-deb:dpkg
	GOFLAGS='$(GOFLAGS) $(DISTFLAGS)' scripts/dist '$(DIST)' $(ARCHES)

SOAK_MESSAGES ?= 20000000

.PHONY: accidents chaos soak

accidents: test-needs
	PAWL_ACCIDENTS=long go test -count 1 -timeout 30m $(TESTFLAGS) ./test/accidents

chaos: test-needs
	PAWL_CHAOS=long go test -count 1 -timeout 30m -v $(TESTFLAGS) ./test/chaos

soak: test-needs
	PAWL_SOAK=$(SOAK_MESSAGES) go test -count 1 -timeout 2h -v $(TESTFLAGS) ./test/soak

RESTORE_ENTRIES ?= 20000000

.PHONY: restore-test

restore-test: test-needs
	@scripts/install-missing /usr/bin/time:time
	PAWL_RESTORE=$(RESTORE_ENTRIES) go test -count 1 -timeout 2h -v -run TestRestoreALargeLog ./test/membership

STAGES ?= all

.PHONY: vm

vm:
	@scripts/install-missing $(TEST_NEEDS) dpkg-deb:dpkg mmdebstrap:mmdebstrap qemu-system-x86_64:qemu-system-x86 scp:openssh-client
	PAWL_VM='$(STAGES)' go test -count 1 -timeout 3h -v $(TESTFLAGS) ./test/vm
