# The Debian packages that the tests run against.
TEST_PACKAGES := postgresql pgbouncer mosquitto mosquitto-clients curl openssl jq python3-paho-mqtt chromium nginx

# The tests read the archive with DuckDB, as its makers publish it for Node.js.
DUCKDB := @duckdb/node-api@1.5.6-r.1

# How long `make fuzz` runs each target: a count of inputs, or a time such as 1m.
FUZZTIME ?= 100000x

.PHONY: build run demo test-packages test test-quick lint fuzz clean

build:
	@command -v go >/dev/null || { echo "Telos is built with Go 1.26 or later: https://go.dev/doc/install" >&2; exit 1; }
	go build -o bin/telos ./cmd/telos

# Flags go in ARGS: make run ARGS='--mode publish'
run: build
	@exec bin/telos serve $(ARGS)

demo: build
	@exec bin/telos demo $(ARGS)

test-packages:
	@.ci/packages install $(TEST_PACKAGES)
	@.ci/duckdb install $(DUCKDB)

# -count=1, because Go's test cache cannot see that the binary under test has changed.
# -vet=off, because `make lint` vets, and doing it here type-checks every dependency again.
# The last lines repeat what was skipped, where it will be seen.
test: build test-packages
	E2E_BINARY="$(CURDIR)/bin/telos" go test -count=1 -vet=off ./...
	@.ci/packages report $(TEST_PACKAGES)
	@.ci/duckdb report $(DUCKDB)

# Needs nothing but Go, and ends by saying what it left out.
test-quick:
	@.ci/test-quick

lint:
	@.ci/lint

fuzz:
	@.ci/fuzz $(FUZZTIME)

# Rewrites docs/performance.md; docs/benchmarks.md explains the variables: make bench ONLY=peers ROUNDS=5
.PHONY: bench
bench: PAGE ?= docs/performance.md
bench: build
	@.ci/packages install mosquitto
	go build -o bin/bench ./internal/bench
	bin/bench -page "$(PAGE)" -only "$(ONLY)" -loads "$(LOADS)" -profiles "$(PROFILES)" $(if $(ROUNDS),-rounds $(ROUNDS)) $(if $(RUN_SECONDS),-seconds $(RUN_SECONDS)) \
		-baseline "$(BASELINE)" -fleet-flags "$(FLEET_FLAGS)" $(if $(FLEET),-fleet "$(FLEET)") $(if $(FLEET_ON),-fleet-on "$(FLEET_ON)")

# Archives and Debian packages: make dist VERSION=1.0.0 PLATFORMS=linux/amd64
.PHONY: dist
dist:
	@.ci/packages install zip
	internal/packaging/dist "$(VERSION)" $(PLATFORMS)

# Holds every later commit to a release, as docs/releasing.md explains: make record-release RELEASE=v1.1.0
.PHONY: record-release
record-release: test-packages
	@internal/e2e/releases/record "$(RELEASE)"

clean:
	rm -rf bin dist .tools .mypy_cache
