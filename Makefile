PYTHON ?= python3
BIN := .venv/bin
# Two tests at a time: one for each core of a small machine.
PYTEST_PAIR := $(BIN)/pytest -n 2
# The chat model of `make up-vllm`, `up-llama` and `up-ollama`.
REAL_MODEL := HuggingFaceTB/SmolLM2-135M-Instruct
MODEL ?= $(REAL_MODEL)
UP_CHATS := $(BIN)/tpmppo up --scenario make/chat-cell.toml --chat
# The tests start hundreds of processes, and each would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: up help test lint test-slow test-live

up: .venv/.serve  ## A local cell with emulated engines and users
	$(BIN)/tpmppo up $(ARGS)

help:  ## This list
	@grep -hE '^[a-z-]+:.*## ' $(MAKEFILE_LIST) | sed 's/:.*## /\t/' | expand -t 20

test: lint  ## Linters and the quick tests
	$(PYTEST_PAIR) --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-slow: .venv/.dev  ## Reference results, training and installation
	$(PYTEST_PAIR) --dist loadfile -m slow

test-live: .venv/.dev  ## Long runs and faults, on real processes
	$(PYTEST_PAIR) --dist worksteal -m 'live and not alone'
	$(BIN)/pytest -m 'live and alone'

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.serve: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/.serve

include make/deploy.mk make/train.mk make/llama.mk make/vllm.mk
