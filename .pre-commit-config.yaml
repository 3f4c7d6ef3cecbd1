# Run `pre-commit install` once. The hooks call the Makefile, so they use its pinned checkers.
repos:
  - repo: local
    hooks:
      - id: format
        name: format with ruff
        entry: make format
        language: system
        types_or: [python, jupyter]
        pass_filenames: false
      - id: lint
        name: check style, types and the order of imports
        entry: make lint
        language: system
        types_or: [python, jupyter, toml]
        pass_filenames: false
