# Each target makes the environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet
# For `make bench`: a folder with AN4. If there is none, it is downloaded.
AN4 ?= $(if $(ASRKIT_TEST_DATA),$(ASRKIT_TEST_DATA)/corpora/an4,null)

.PHONY: test lint format demo bench

test: lint
	$(BIN)/python -m pytest

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

demo: $(VENV)/.demo
	$(BIN)/python -m asrkit.data.synthetic exp/demo-corpus
	$(BIN)/asrkit run recipe=demo corpus.root=exp/demo-corpus out=exp/demo
	@echo "A synthetic voice that the model has not heard says:"
	@grep '(f2-001)' exp/demo-corpus/etc/synthetic_test.transcription
	$(BIN)/asrkit transcribe exp/demo/tri1/model exp/demo-corpus/wav/test/f2/f2-001.wav

bench: $(VENV)/.dev
	$(BIN)/asrkit run recipe=an4 corpus.root="$(AN4)" out=exp/bench until=tri2
	$(BIN)/python -m benchmarks exp/bench

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --constraint constraints.txt --editable '.[demo]'
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt benchmarks/requirements.txt | $(BIN)/python
	$(PIP) --constraint constraints.txt --editable '.[dev]'
	$(PIP) --no-deps --upgrade --target $(VENV)/peers --requirement benchmarks/requirements.txt
	touch $@ $(VENV)/.demo
