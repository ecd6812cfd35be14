version: "2"

run:
  timeout: 10m

linters:
  default: standard
  enable:
    - asasalint
    - bidichk
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - exptostd
    - gocheckcompilerdirectives
    - gocritic
    - intrange
    - makezero
    - mirror
    - nilnesserr
    - nolintlint
    - nosprintfhostport
    - predeclared
    - reassign
    - revive
    - sloglint
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    depguard:
      rules:
        # The protocol cores get time, randomness and IO from their caller.
        cores:
          files: ["**/rbcast/*.go", "**/consensus/**/*.go", "**/consensus/*.go", "**/atomicbcast/*.go", "!$test", "!**/internal/**"]
          deny:
            - { pkg: os, desc: a core does no IO }
            - { pkg: net, desc: a core does no IO }
            - { pkg: crypto/rand, desc: a core is deterministic }
            - { pkg: github.com/libp2p, desc: a core knows no transport }
    errcheck:
      exclude-functions:
        - crypto/rand.Read # never fails
    gocritic:
      disabled-checks: [ifElseChain, appendAssign]
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: context-as-argument
          arguments: [{ allowTypesBefore: "*testing.T,testing.TB" }]
        - name: dot-imports
        - name: error-naming
        - name: error-return
        - name: errorf
        - name: exported
          arguments: [disableStutteringCheck, disableChecksOnMethods]
        - name: file-length-limit
          arguments: [{ max: 450 }]
        - name: increment-decrement
        - name: indent-error-flow
        - name: package-comments
        - name: range
        - name: receiver-naming
        - name: superfluous-else
        - name: time-naming
        - name: unreachable-code
        - name: var-declaration
        - name: var-naming
    staticcheck:
      checks: [all, -QF1001, -QF1008]
  exclusions:
    generated: strict
    presets: [std-error-handling]

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/pawl-bft/pawl]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
