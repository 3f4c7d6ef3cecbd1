name: test

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

env:
  # PyTorch's CPU builds, which are several gigabytes smaller.
  PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu

jobs:
  pytorch:
    name: ${{ matrix.name }} PyTorch
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { name: oldest, python: "3.11", versions: "TORCH=torch==2.7.0 SIONNA=" }
          - { name: newest, python: "3.13", versions: "TORCH=torch" }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: make test ${{ matrix.versions }}

  # The vector layer uses Numba's internals. This says whether Numba's ceiling can be raised.
  numba:
    name: newest Numba
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: make test NUMBA=numba
