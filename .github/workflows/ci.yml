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
    timeout-minutes: 150
    strategy:
      fail-fast: false
      matrix:
        # A change is tested on the released versions. The weekly run, or one started by hand, adds the coming ones.
        tag: ${{ fromJSON((github.event_name == 'push' || github.event_name == 'pull_request') && '["2026.10.0", "2026.4.3"]' || '["2026.10.0", "2026.4.3", "dev-main", "dev-release"]') }}
    container:
      image: firedrakeproject/firedrake-vanilla-default:${{ matrix.tag }}
    env:
      PYOP2_CACHE_DIR: /tmp/kernels/pyop2
      FIREDRAKE_TSFC_KERNEL_CACHE_DIR: /tmp/kernels/tsfc
      IS_WEEKLY: ${{ github.event_name == 'schedule' || github.event_name == 'workflow_dispatch' }}
    steps:
      - uses: actions/checkout@v5
      - name: Restore the kernels and the stock solvers' solutions
        # A development image changes under its tag, and the kernels' own keys do not see that.
        if: ${{ !startsWith(matrix.tag, 'dev') }}
        uses: actions/cache@v4
        with:
          path: |
            /tmp/kernels
            build/stock-solutions
          key: kernels-${{ matrix.tag }}-${{ hashFiles('ci/versions') }}-${{ github.sha }}
          restore-keys: kernels-${{ matrix.tag }}-${{ hashFiles('ci/versions') }}-
      - name: Install the tools
        # A released image has SLEPc and its sources, but may lack slepc4py.
        run: |
          python3 -m pip install -r ci/requirements.txt Cython setuptools
          python3 -c "import slepc4py" || python3 -m pip install --no-build-isolation --no-deps \
            "$SLEPC_DIR/externalpackages/git.slepc/src/binding/slepc4py"
      - name: Lint, build the manual, test, and run a sample of the scorecard
        if: matrix.tag != '2026.4.3'
        run: .ci/run
      - name: Test
        # The scorecard's table needs the geometric multigrid that 2026.4 lacks.
        if: matrix.tag == '2026.4.3'
        run: |
          ci/with-env pytest -m "not weekly"
          ci/with-env mpiexec -n 2 pytest -n 0 -m "not weekly"
      - name: Run the weekly tests
        if: env.IS_WEEKLY == 'true'
        run: |
          ci/with-env pytest -m weekly
          ci/with-env mpiexec -n 2 pytest -n 0 -m weekly
      - name: Run the whole scorecard, and again with every solve cut short
        if: env.IS_WEEKLY == 'true' && matrix.tag != '2026.4.3'
        run: |
          ci/with-env python -m benchmarks.scorecard
          ci/with-env python -m benchmarks.scorecard --cut 3
