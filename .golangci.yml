version: "2"
run:
  allow-parallel-runners: true
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - forbidigo
    - misspell
    - nolintlint
    - revive
    - unconvert
  settings:
    forbidigo:
      forbid:
        - pattern: '\.(AddVoter|AddNonvoter|DemoteVoter|RemoveServer|AddPeer|RemovePeer|BootstrapCluster|RecoverCluster)$'
          msg: the plugin never changes the membership
    depguard:
      # Imports run one way. docs/design.md has the picture.
      rules:
        no-test-kit-in-the-library:
          list-mode: lax
          files: ["$all", "!$test", "!**/internal/testkit/**", "!**/bench/*.go", "!**/bench/internal/**"]
          deny:
            - pkg: github.com/raftdynatune/raft-dynatune/internal/testkit
              desc: only tests and the benchmarks may link the test kit
            - pkg: github.com/raftdynatune/raft-dynatune/internal/suites
              desc: the suites are tests
        tuning:
          list-mode: strict
          files: ["**/tuning/*.go", "!$test"]
          allow:
            - $gostd
        lease:
          list-mode: strict
          files: ["**/internal/lease/*.go", "**/internal/wire/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/raftdynatune/raft-dynatune/internal/wake
            - github.com/raftdynatune/raft-dynatune/internal/wire
            - github.com/raftdynatune/raft-dynatune/internal/instant
        heartbeat-parts:
          list-mode: strict
          files: ["**/heartbeat/internal/**", "!$test"]
          allow:
            - $gostd
            - github.com/raftdynatune/raft-dynatune/internal/wire
            - github.com/raftdynatune/raft-dynatune/tuning
            - github.com/raftdynatune/raft-dynatune/internal/instant
        no-sockets-or-locks-in-decisions:
          list-mode: lax
          files: ["**/heartbeat/internal/detector/*.go", "**/heartbeat/internal/election/*.go", "!$test"]
          deny:
            - pkg: net
              desc: the node holds the socket
            - pkg: sync
              desc: the node holds the lock
            - pkg: github.com/raftdynatune/raft-dynatune/internal/wire
              desc: the node reads and writes datagrams
        heartbeat:
          list-mode: strict
          files: ["**/heartbeat/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/raftdynatune/raft-dynatune/heartbeat/internal
            - github.com/raftdynatune/raft-dynatune/tuning
            - github.com/raftdynatune/raft-dynatune/internal/instant
            - github.com/raftdynatune/raft-dynatune/internal/lease
            - github.com/raftdynatune/raft-dynatune/internal/sched
            - github.com/raftdynatune/raft-dynatune/internal/wake
            - github.com/raftdynatune/raft-dynatune/internal/wire
        raftfacts:
          list-mode: strict
          files: ["**/internal/raftfacts/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/hashicorp/raft$
        timeouts-and-backstop:
          list-mode: strict
          files: ["**/internal/timeouts/*.go", "**/internal/backstop/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/hashicorp/raft$
            - github.com/raftdynatune/raft-dynatune/tuning
            - github.com/raftdynatune/raft-dynatune/internal/raftfacts
        parts-that-do-not-import-each-other:
          list-mode: strict
          files: ["**/internal/leader/*.go", "**/internal/inbox/*.go", "**/internal/succession/*.go", "**/internal/courier/*.go", "**/internal/calls/*.go", "**/internal/drain/*.go", "**/internal/reads/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/hashicorp/raft$
            - github.com/hashicorp/go-hclog
            - github.com/raftdynatune/raft-dynatune/heartbeat$
            - github.com/raftdynatune/raft-dynatune/internal/instant
            - github.com/raftdynatune/raft-dynatune/internal/lease
            - github.com/raftdynatune/raft-dynatune/internal/raftfacts
            - github.com/raftdynatune/raft-dynatune/internal/sched
            - github.com/raftdynatune/raft-dynatune/internal/timeouts
            - github.com/raftdynatune/raft-dynatune/internal/wake
            - github.com/raftdynatune/raft-dynatune/internal/work
        observe:
          list-mode: strict
          files: ["**/internal/observe/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/armon/go-metrics
            - github.com/hashicorp/go-metrics$
            - github.com/hashicorp/go-hclog
            - github.com/hashicorp/raft$
            - github.com/raftdynatune/raft-dynatune/event$
            - github.com/raftdynatune/raft-dynatune/heartbeat$
        events:
          list-mode: strict
          files: ["**/event/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/hashicorp/raft$
        statushttp:
          list-mode: strict
          files: ["**/statushttp/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/raftdynatune/raft-dynatune$
        no-http-in-the-library:
          list-mode: lax
          files: ["$all", "!$test", "!**/statushttp/*.go", "!**/example/**", "!**/bench/**", "!**/e2e/**"]
          deny:
            - pkg: net/http
              desc: only statushttp serves HTTP
        leaves:
          list-mode: strict
          files: ["**/internal/instant/*.go", "**/internal/sched/*.go", "**/internal/wake/*.go", "**/internal/work/*.go", "!$test"]
          allow:
            - $gostd
  exclusions:
    rules:
      - linters: [forbidigo]
        path: '_test\.go$|(^|/)(example|bench|e2e|testkit)/'
    presets:
      - std-error-handling
formatters:
  enable:
    - gofmt
