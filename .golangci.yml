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
      # These fence the trusted part. The exclusions below say who is inside each.
      analyze-types: true
      forbid:
        - pattern: '\.(AddVoter|AddNonvoter|DemoteVoter|RemoveServer|AddPeer|RemovePeer|BootstrapCluster|RecoverCluster)$'
          msg: the plugin never changes the membership
        - pattern: '^raft\.(RPC|RPCResponse)$'
          msg: only the guard handles raft's requests and answers
        - pattern: '\.(Consumer|SetHeartbeatHandler|AppendEntries|AppendEntriesPipeline|InstallSnapshot|RequestVote|RequestPreVote|TimeoutNow)$'
          msg: only the guard uses a transport
        - pattern: '\.Commit$'
          msg: only package reads tells raft of a commit
        - pattern: '^lease\.(Book|NewBook)$'
          msg: only the guard and the heartbeat layer hold the book
        - pattern: '^lease\.Book\.(Lead|SetMembers|SetTimeout|Start|Credit)$'
          msg: only the guard tells the book what it takes on trust
        - pattern: '^guard\.Guard\.(Start|Attach|SetOn|SetTimeouts|Recall|Sync|SyncServers|Stop|OnBeat|OnAck)$'
          msg: only the root steers the guard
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
            - github.com/raftdynatune/raft-dynatune/internal/direct
            - github.com/raftdynatune/raft-dynatune/internal/instant
            - github.com/raftdynatune/raft-dynatune/internal/lease
            - github.com/raftdynatune/raft-dynatune/internal/refusal
            - github.com/raftdynatune/raft-dynatune/internal/sched
            - github.com/raftdynatune/raft-dynatune/internal/wake
            - github.com/raftdynatune/raft-dynatune/internal/wire
            - github.com/raftdynatune/raft-dynatune/internal/work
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
        # The trusted packages, which are these two with lease and wire, import no adviser.
        guard:
          list-mode: strict
          files: ["**/internal/guard/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/hashicorp/raft$
            - github.com/raftdynatune/raft-dynatune/heartbeat$
            - github.com/raftdynatune/raft-dynatune/internal/lease
            - github.com/raftdynatune/raft-dynatune/internal/raftfacts
            - github.com/raftdynatune/raft-dynatune/internal/timeouts
            - github.com/raftdynatune/raft-dynatune/internal/wake
            - github.com/raftdynatune/raft-dynatune/internal/work
        reads:
          list-mode: strict
          files: ["**/internal/reads/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/hashicorp/raft$
            - github.com/raftdynatune/raft-dynatune/internal/guard
            - github.com/raftdynatune/raft-dynatune/internal/pace
            - github.com/raftdynatune/raft-dynatune/internal/raftfacts
            - github.com/raftdynatune/raft-dynatune/internal/wake
            - github.com/raftdynatune/raft-dynatune/internal/work
        link:
          list-mode: strict
          files: ["**/internal/link/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/hashicorp/raft$
            - github.com/raftdynatune/raft-dynatune/heartbeat$
            - github.com/raftdynatune/raft-dynatune/internal/guard
            - github.com/raftdynatune/raft-dynatune/internal/instant
            - github.com/raftdynatune/raft-dynatune/internal/raftfacts
            - github.com/raftdynatune/raft-dynatune/internal/refusal
            - github.com/raftdynatune/raft-dynatune/internal/sched
            - github.com/raftdynatune/raft-dynatune/internal/wake
            - github.com/raftdynatune/raft-dynatune/internal/wire
            - github.com/raftdynatune/raft-dynatune/internal/work
        handover:
          list-mode: strict
          files: ["**/internal/handover/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/hashicorp/raft$
            - github.com/raftdynatune/raft-dynatune/internal/raftfacts
        office:
          list-mode: strict
          files: ["**/internal/office/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/hashicorp/raft$
            - github.com/hashicorp/go-hclog
            - github.com/raftdynatune/raft-dynatune/heartbeat$
            - github.com/raftdynatune/raft-dynatune/internal/backstop
            - github.com/raftdynatune/raft-dynatune/internal/guard
            - github.com/raftdynatune/raft-dynatune/internal/handover
            - github.com/raftdynatune/raft-dynatune/internal/instant
            - github.com/raftdynatune/raft-dynatune/internal/lease
            - github.com/raftdynatune/raft-dynatune/internal/link
            - github.com/raftdynatune/raft-dynatune/internal/raftfacts
            - github.com/raftdynatune/raft-dynatune/internal/timeouts
            - github.com/raftdynatune/raft-dynatune/internal/wake
        drain:
          list-mode: strict
          files: ["**/internal/drain/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/hashicorp/raft$
            - github.com/raftdynatune/raft-dynatune/internal/guard
            - github.com/raftdynatune/raft-dynatune/internal/office
            - github.com/raftdynatune/raft-dynatune/internal/raftfacts
        forward:
          list-mode: strict
          files: ["**/internal/forward/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/hashicorp/raft$
            - github.com/raftdynatune/raft-dynatune/internal/wake
        observe:
          list-mode: strict
          files: ["**/internal/observe/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/armon/go-metrics
            - github.com/hashicorp/go-metrics$
            - github.com/hashicorp/go-hclog
            - github.com/hashicorp/raft$
            - github.com/raftdynatune/raft-dynatune/internal/wake
            - github.com/raftdynatune/raft-dynatune/event$
            - github.com/raftdynatune/raft-dynatune/heartbeat$
            - github.com/raftdynatune/raft-dynatune/internal/handover
            - github.com/raftdynatune/raft-dynatune/internal/instant$
            - github.com/raftdynatune/raft-dynatune/internal/office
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
          files: ["**/internal/direct/*.go", "**/internal/instant/*.go", "**/internal/refusal/*.go", "**/internal/sched/*.go", "**/internal/wake/*.go", "**/internal/work/*.go", "!$test"]
          allow:
            - $gostd
  exclusions:
    rules:
      - linters: [forbidigo]
        path: '_test\.go$|(^|/)(example|bench|e2e|testkit)/'
      - linters: [forbidigo]
        path: '^internal/guard/'
        text: only the guard|steers the guard
      - linters: [forbidigo]
        path: '^(wiring|control|transport|config_watch)\.go$'
        text: steers the guard
      # The root's Transport embeds the guard's methods, and forwards one call.
      - linters: [forbidigo]
        path: '^transport\.go$'
        text: only the guard uses
        source: 'return t\.guard\.AppendEntries\('
      - linters: [forbidigo]
        path: '^internal/reads/'
        text: only package reads
      - linters: [forbidigo]
        path: '^(wiring|heartbeat/\w+|internal/lease/\w+)\.go$'
        text: hold the book
      # A layer that has a book of its own is that book's host.
      - linters: [forbidigo]
        path: '^heartbeat/(leader|members|node|start)\.go$'
        text: 'book\.(Lead|SetMembers|SetTimeout|Start)` .*takes on trust'
    presets:
      - std-error-handling
formatters:
  enable:
    - gofmt
