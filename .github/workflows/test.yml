name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: ${{ matrix.suite }}
    runs-on: ubuntu-latest
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        suite: [test, test-slow, test-live, test-browser, test-docker, test-vllm]
    env:
      # The CPU build of torch, which is gigabytes smaller than the default one.
      PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - name: Install promtool
        if: matrix.suite == 'test' || matrix.suite == 'test-docker'
        run: sudo apt-get update -qq && sudo apt-get install -y -qq prometheus && promtool --version
      - name: Put conda on the PATH, to install llama.cpp and Ollama
        if: matrix.suite == 'test-vllm'
        run: echo "$CONDA/condabin" >> "$GITHUB_PATH"
      - run: make .venv/.dev
      # The test of a cut link needs root.
      - run: ${{ matrix.suite == 'test-live' && 'sudo --preserve-env ' || '' }}make ${{ matrix.suite }}
