# Tests against versions of PyMC and PyTensor past the caps in pyproject.toml.
# Raise a cap once the newest release passes here.
name: Upstream

on:
  schedule:
    - cron: "0 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

env:
  GAUSSDEP_DATA: ${{ github.workspace }}/output/data

jobs:
  test:
    name: ${{ matrix.name }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - { name: newest release, packages: pymc pytensor }
          - { name: main branch, packages: "git+https://github.com/pymc-devs/pymc pytensor" }
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: make data PYTHON=python
      - run: .venv/bin/python -m pip install --upgrade ${{ matrix.packages }}
      - run: make test
