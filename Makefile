MODULES := . e2e bench
GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

.PHONY: test test-long demo build lint install-check adoption compat api surface record-release upgrade mutants chaos fuzz soak pauses kills absence outages forwards kernel bench

# Under the race detector the simulations run fewer trials, and allocations
# cannot be counted. They also get one processor, since the detector can crash when
# two fire timers in one synctest bubble (golang/go#78156). A pass without the detector
# makes up for the first two, and uses the time in which the others' processes wait.
RACE := -race -count=1 -timeout 12m -cpu 1 -parallel 1 ./...
FULL := ./internal/suites/scenario ./internal/suites/outage . ./internal/suites/loopback ./internal/suites/chaos ./internal/suites/compared ./internal/lease ./heartbeat
test:
	nice go test -timeout 20m -p 2 -cpu 1 -parallel 1 $(FULL) & full=$$!; \
	go test $(RACE) && go -C e2e test $(RACE) && go -C bench test $(RACE); status=$$?; wait $$full && exit $$status

test-long:
	go test -timeout 30m ./internal/suites/failover ./example/multipaxos/paxos
	go test -timeout 30m ./internal/suites/scenario -long
	go test -race -timeout 30m -cpu 1 -parallel 1 ./internal/suites/scenario -sample 1

demo:
	go run ./example/consul-like demo

build:
	for module in $(MODULES); do go -C $$module build -o /dev/null ./... || exit; done

lint:
	for module in $(MODULES); do (cd $$module && go run $(GOLANGCI_LINT) run --allow-parallel-runners ./...) || exit; done

install-check:
	scripts/check-install.sh

adoption:
	scripts/check-adoption.sh

compat:
	scripts/check-compat.sh

api:
	scripts/check-api.sh

surface: api
	go -C e2e test ./consullike -count=1 -run '^TestReleased'

record-release:
	scripts/check-api.sh -record
	go -C e2e test ./consullike -count=1 -run '^TestReleased' -record

upgrade:
	go -C e2e test ./consullike -count=1 -run '^TestUpgrade' -upgrade -timeout 20m -v

mutants:
	scripts/check-mutants.sh

QUIET := grep -Ev '^=== |--- PASS' | awk '{print} /^ok/ {ok = 1} END {exit !ok}'
chaos:
	go test ./internal/suites/compared -run TestCompared -schedules 2000 -timeout 1h -v | $(QUIET)
	go test ./internal/suites/chaos -run TestChaos -schedules 5000 -timeout 1h -v | $(QUIET)

fuzz:
	go test ./internal/wire -run '^$$' -fuzz FuzzParse -fuzztime 1m -fuzzminimizetime 1s
	go test ./heartbeat/internal/detector -run '^$$' -fuzz FuzzMemories -fuzztime 20s -fuzzminimizetime 1s
	go test ./internal/link -run '^$$' -fuzz FuzzServe -fuzztime 30s -fuzzminimizetime 1s
	go test ./heartbeat -run '^$$' -fuzz FuzzReceive -fuzztime 1m -fuzzminimizetime 1s

soak:
	go test ./internal/suites/soak -run TestSoak -soak 10m -timeout 15m -v

pauses:
	go test ./internal/suites/soak -run TestPauses -pauses 50 -timeout 30m -v

kills:
	go -C e2e test ./consullike -count=1 -run '^TestKill(AfterPauses|WithAgreedKeys|AfterAReturn)$$' -kill-rounds 8 -key-rounds 12 -return-rounds 5 -timeout 30m -v

# It mostly sleeps, so all its groups run at once.
absence:
	go -C e2e test ./interop -count=1 -run '^TestGRPCAbsenceOnRealSockets$$' -absence 4m -parallel 10 -timeout 15m -v

# etcd joins the comparison if a program of that name is on the PATH.
ROUNDS := 10
outages:
	go -C e2e test ./consullike -count=1 -run '^TestOutagesCompared$$' -outage-rounds $(ROUNDS) -timeout 1h -v

# Groups that mostly wait for time-outs run four at once.
TRIALS := 5
forwards:
	go -C e2e test ./vaultlike -count=1 -run '^TestClientsWaitCompared$$' -trials $(TRIALS) -parallel 4 -timeout 1h -v

# Needs Linux, iproute2 and nftables. e2e/kernel/README.md lists the flags for KERNEL.
KERNEL :=
kernel:
	go -C e2e test ./kernel -count=1 -timeout 2h -v -kernel $(KERNEL)

bench:
	go run -C bench .
