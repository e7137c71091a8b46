name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  release:
    name: torch ${{ matrix.torch }}
    if: github.event_name != 'schedule'
    runs-on: ubuntu-latest
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        # The oldest that is supported, the one that the GPU emulator needs, and the newest.
        torch: ["2.6.0", "2.13.0", "2.14.1"]
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: bash .ci/run
        env:
          TORCH: torch==${{ matrix.torch }}
          TORCH_OPTIONS: --index-url https://download.pytorch.org/whl/cpu

  nightly:
    name: torch nightly
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: bash .ci/run
        env:
          TORCH: torch
          TORCH_OPTIONS: --pre --index-url https://download.pytorch.org/whl/nightly/cpu
