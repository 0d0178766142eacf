name: CI

on:
  push:
  pull_request:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.event_name }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    name: Firedrake ${{ matrix.tag }}
    runs-on: ubuntu-latest
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        # A change is tested on the released Firedrake. The weekly run, or one started by hand, tests the coming ones.
        tag: ${{ fromJSON((github.event_name == 'push' || github.event_name == 'pull_request') && '["latest"]' || '["dev-main", "dev-release"]') }}
    container:
      image: firedrakeproject/firedrake-vanilla-default:${{ matrix.tag }}
    steps:
      - uses: actions/checkout@v5
      - name: Install the tools
        run: python3 -m pip install -r ci/requirements.txt
      - name: Lint, build the manual and test
        run: .ci/run
      - name: Run the weekly tests and the whole scorecard
        if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
        run: |
          ci/with-env pytest -m weekly
          ci/with-env python -m benchmarks.scorecard
