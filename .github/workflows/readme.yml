# The README's two commands, on each system. Only Linux has been run so far.
name: README
on: [push, pull_request]
permissions:
  contents: read
jobs:
  commands:
    strategy:
      fail-fast: false
      matrix:
        include:
          - {os: ubuntu-latest, python: python3, bin: .venv/bin}
          - {os: macos-latest, python: python3, bin: .venv/bin}
          - {os: windows-latest, python: python, bin: .venv/Scripts}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    defaults:
      run:
        shell: bash
    env:
      PYTHON: ${{ matrix.python }}
      BIN: ${{ matrix.bin }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: $PYTHON -m venv .venv && $BIN/pip install . && $BIN/itk-regopt demo
      - run: $PYTHON -m venv .venv && $BIN/pip install ".[test]" && $BIN/pytest -n 2
