version: "2"
run:
  tests: true
  build-tags: [boot, ceph]
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - forbidigo
    - gocognit
    - intrange
    - misspell
    - nilerr
    - nolintlint
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    # A folder may import itself and the folders that its rule allows, as the table in
    # docs/architecture.md has it. Tests, rigs and benchmarks may import anything.
    depguard:
      rules:
        base:
          files: ["${config-path}/internal/base/**", "!$test"]
          list-mode: lax
          allow: [ssrd/internal/base]
          deny: &project
            - pkg: ssrd/
              desc: imports point down only; see the table in docs/architecture.md
        nbd:
          files: ["${config-path}/nbd/**", "!$test"]
          list-mode: lax
          allow: [ssrd/nbd, ssrd/internal/base]
          deny: *project
        cache:
          files: ["${config-path}/cache/**", "!$test"]
          list-mode: lax
          allow: [ssrd/cache, ssrd/internal/base]
          deny: *project
        ssr:
          files: ["${config-path}/ssr/**", "!$test"]
          list-mode: lax
          allow: [ssrd/ssr, ssrd/internal/base]
          deny: *project
        disk:
          files: ["${config-path}/internal/disk/**", "!$test"]
          list-mode: lax
          allow: [ssrd/internal/disk, ssrd/internal/base, ssrd/nbd]
          deny: *project
        raid:
          files: ["${config-path}/raid/**", "!$test"]
          list-mode: lax
          allow: [ssrd/raid, ssrd/internal/base, ssrd/internal/disk]
          deny: *project
        cachedisk:
          files: ["${config-path}/internal/cachedisk/**", "!$test"]
          list-mode: lax
          allow: [ssrd/internal/cachedisk, ssrd/internal/base, ssrd/internal/disk, ssrd/raid]
          deny: *project
        predict:
          files: ["${config-path}/internal/predict/**", "!$test"]
          list-mode: lax
          allow: [ssrd/internal/predict, ssrd/internal/base, ssrd/ssr]
          deny: *project
        array:
          files: ["${config-path}/array/**", "!$test"]
          list-mode: lax
          allow: [ssrd/array, ssrd/internal/base, ssrd/internal/disk, ssrd/internal/predict, ssrd/cache, ssrd/raid, ssrd/ssr]
          deny: *project
        study:
          files: ["${config-path}/internal/study/**", "!$test"]
          list-mode: lax
          allow: [ssrd/internal/study, ssrd/internal/base, ssrd/internal/cachedisk, ssrd/internal/disk, ssrd/internal/predict, ssrd/array, ssrd/nbd, ssrd/raid]
          deny: *project
        daemon:
          files: ["${config-path}/internal/daemon/**", "!$test"]
          list-mode: lax
          allow: [ssrd/internal/daemon, ssrd/internal/base, ssrd/internal/cachedisk, ssrd/internal/disk, ssrd/internal/study, ssrd/array, ssrd/nbd, ssrd/raid]
          deny: *project
        cmd:
          files: ["${config-path}/cmd/**", "!$test"]
          list-mode: lax
          allow: [ssrd/cmd, ssrd/internal/base, ssrd/internal/cachedisk, ssrd/internal/daemon, ssrd/internal/disk, ssrd/internal/predict, ssrd/internal/study, ssrd/array, ssrd/nbd, ssrd/raid]
          deny: *project
        # A new folder can import nothing of the project until it has a rule.
        unlisted:
          files:
            - $all
            - "!$test"
            - "!${config-path}/internal/base/**"
            - "!${config-path}/nbd/**"
            - "!${config-path}/cache/**"
            - "!${config-path}/ssr/**"
            - "!${config-path}/internal/disk/**"
            - "!${config-path}/raid/**"
            - "!${config-path}/internal/cachedisk/**"
            - "!${config-path}/internal/predict/**"
            - "!${config-path}/array/**"
            - "!${config-path}/internal/study/**"
            - "!${config-path}/internal/daemon/**"
            - "!${config-path}/cmd/**"
            - "!${config-path}/internal/rig/**"
            - "!${config-path}/benchmarks/**"
          list-mode: lax
          deny: *project
    errcheck:
      exclude-functions:
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    forbidigo:
      forbid:
        - pattern: ^synctest\.Test$
          msg: use bubble.Test, which keeps the race detector from crashing
    gocognit:
      min-complexity: 30
    nolintlint:
      require-explanation: true
      require-specific: true
formatters:
  enable:
    - gofmt
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
