root: README
subtrees:
  - caption: Learn
    entries:
      - file: docs/tutorial
      - glob: notebooks/*
  - caption: Guides
    entries:
      - file: docs/methods
      - file: docs/matlab
      - file: docs/steps
      - file: docs/learning
      - file: docs/own_head
      - file: docs/own_parts
      - file: docs/comparing
      - file: docs/benchmark
      - file: docs/rates
      - file: docs/uncertainty
      - file: docs/bands
      - file: docs/codec
      - file: docs/oran
      - file: docs/dimensioning
      - file: docs/gpu
  - caption: Models
    entries:
      - file: docs/model
      - file: docs/objectives
      - file: docs/rounding
      - file: docs/shaped
      - file: docs/network
        entries:
          - file: checkpoints/README
            entries:
              - glob: checkpoints/*-*
              - file: checkpoints/fixed
              - file: checkpoints/matched
  - caption: Results
    entries:
      - file: docs/leaderboard
        entries:
          - glob: docs/leaderboard/*
      - file: docs/results
      - file: docs/speed
  - caption: Reference
    entries:
      - file: docs/api
        entries:
          - file: docs/reference/layers
          - file: docs/reference/steps
          - file: docs/reference/metrics
          - file: docs/reference/training
          - file: docs/reference/comparing
          - file: docs/reference/channels
          - file: docs/reference/baselines
          - file: docs/reference/fronthaul
      - file: docs/commands
        entries:
          - file: docs/reference/options
      - file: docs/method_names
      - file: docs/recipes
      - file: docs/files
      - file: docs/formats
      - file: docs/packets
      - file: CHANGELOG
  - caption: Development
    entries:
      - file: docs/development
      - file: docs/internals
