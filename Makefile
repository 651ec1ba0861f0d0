# Each target makes the environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet
LINT := $(BIN)/ruff check . && $(BIN)/ruff format --check . && $(BIN)/mypy && $(BIN)/lint-imports
# For `make bench`: a folder with AN4. If there is none, it is downloaded.
AN4 ?= $(if $(ASRKIT_TEST_DATA),$(ASRKIT_TEST_DATA)/corpora/an4,null)
# Its second half needs mini-LibriSpeech. These override that recipe, which else downloads it all.
ENGLISH := $(ASRKIT_TEST_DATA)/corpora/en-us
MINI ?= $(if $(ASRKIT_TEST_DATA),corpus.root=$(ASRKIT_TEST_DATA)/corpora/mini_librispeech \
	lexicon=$(ENGLISH)/cmudict.dict.gz lm=$(ENGLISH)/small.arpa.gz)
# For `make en-lm`: novels as printed, a paragraph a line, and an ARPA model of general English.
NOVELS ?= $(ASRKIT_TEST_DATA)/corpora/english-novels/novels.txt.xz
GENERAL_LM ?= $(ENGLISH)/large.arpa.gz
# For `make en-us` and `make en-us-large`: the training set of speechocean762.
CHILDREN ?= $(ASRKIT_TEST_DATA)/corpora/speechocean762/train
DEVICE ?= $(or $(device),cpu)
# For `make gpu-kit`: a folder with corpora/an4, corpora/en-us and corpora/mini_librispeech.
# Without one, the speech and the language model are downloaded.
KIT_DATA ?= $(or $(ASRKIT_TEST_DATA),$(if $(wildcard ../shared/corpora),../shared))
# For `make gpu-check`: where its log and figures go, and its flags, such as `--only decode`.
GPU_OUT ?= exp/gpu-check
GPU_CHECK ?=
# For `make test`: processes that share out the tests.
WORKERS ?= 2
# For `make test-k2`. PyPI's k2 needs torch 1.13.1 and Python 3.10, so it has its own environment.
K2_VENV ?= .venv-k2
K2_PIP := $(K2_VENV)/bin/python -m pip install --quiet --no-compile
K2_TESTS ?= $(addprefix tests/,k2_engine gmm sgmm nnet transforms features graph search lattice)
# All of AN4's training by k2 takes minutes on a CPU. `make test-k2 K2_SKIP=` runs that too.
K2_SKIP ?= --deselect 'tests/k2_engine/test_an4.py::test_the_whole_recipe_is_as_accurate[cpu]'

# Test processes outnumber the cores, so idle threads of torch must not spin.
test test-k2: export OMP_WAIT_POLICY = PASSIVE
# The tests' environments are compiled as they are imported, which must happen only once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: test test-k2 lint format demo en-us en-us-large en-lm bench bench-small bench-large gpu-kit gpu-check

# Lint runs beside the tests. Each worker starts with a run of folders, and so with its own kernels.
test: $(VENV)/.dev
	($(LINT)) & lint=$$!; \
	$(BIN)/python -m pytest --numprocesses $(WORKERS) --dist worksteal; tests=$$?; \
	wait $$lint || { echo "error: lint failed. Run 'make lint'." >&2; exit 1; }; exit $$tests

test-k2: $(K2_VENV)/.k2
	ASRKIT_REQUIRE_K2=1 $(K2_VENV)/bin/python -m pytest $(K2_TESTS) $(K2_SKIP)

lint: $(VENV)/.dev
	$(LINT)

format: $(VENV)/.dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

demo: $(VENV)/.demo
	$(BIN)/python -m asrkit.data.synthetic exp/demo-corpus
	$(BIN)/asrkit run recipe=demo corpus.root=exp/demo-corpus out=exp/demo
	@echo "A synthetic voice that the model has not heard says:"
	@grep '(f2-001)' exp/demo-corpus/etc/synthetic_test.transcription
	$(BIN)/asrkit transcribe exp/demo/tri1/model exp/demo-corpus/wav/test/f2/f2-001.wav

# Trains the ready model anew, in about three hours. EN_US holds overrides of its recipe.
en-us: $(VENV)/.demo
	$(BIN)/python -m asrkit.model.ready en-us exp/en-us --children "$(CHILDREN)" $(EN_US)

# The same for en-us-large, in about an hour.
en-us-large: $(VENV)/.dev
	$(BIN)/python -m asrkit.model.ready en-us-large exp/en-us-large --children "$(CHILDREN)" $(EN_US)

# Makes the ready models' language model anew, in two minutes. docs/english.md names its sources.
en-lm: $(VENV)/.demo
	@test -f "$(NOVELS)" -a -f "$(GENERAL_LM)" || { \
		echo "error: pass NOVELS=TEXT and GENERAL_LM=ARPA. See docs/english.md." >&2; exit 1; }
	mkdir -p exp
	$(BIN)/python -m asrkit.model.ready.english_lm "$(NOVELS)" "$(GENERAL_LM)" exp/english.arpa.gz

bench: bench-small bench-large

bench-small: $(VENV)/.dev
	$(BIN)/asrkit run recipe=an4 corpus.root="$(AN4)" out=exp/bench until=tri2
	$(BIN)/python -m benchmarks exp/bench --device $(DEVICE)

bench-large: $(VENV)/.dev
	$(PIP) --constraint constraints.txt --editable '.[bench]'
	$(BIN)/asrkit run recipe=mini_librispeech $(MINI) out=exp/bench-large until=tri3 'decode.sets=[]'
	$(BIN)/python -m benchmarks.large_vocabulary exp/bench-large --plot exp/bench-large/search.png

gpu-kit: $(VENV)/.dev
	$(BIN)/python -m benchmarks.gpu.kit $(if $(KIT_DATA),--data "$(KIT_DATA)")

# It installs nothing: it takes PYTHON if that has torch, as on a GPU node, and else the kit's maker.
gpu-check:
	@python="$(PYTHON)"; "$$python" -c 'import torch, numba, pytest' 2>/dev/null || python="$(BIN)/python"; \
	command -v "$$python" >/dev/null || { \
		echo "error: $(PYTHON) lacks torch, numba or pytest. Pass PYTHON=PATH, or run 'make gpu-kit'." >&2; exit 1; }; \
	"$$python" -m benchmarks.gpu.check --out "$(GPU_OUT)" $(GPU_CHECK)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --constraint constraints.txt --editable '.[demo]'
	touch $@

# Compiling every module would be half of the time, and the tests import few of them.
$(VENV)/.dev: pyproject.toml constraints.txt benchmarks/requirements.txt | $(BIN)/python
	$(PIP) --no-compile --constraint constraints.txt --editable '.[dev]'
	$(PIP) --no-deps --upgrade --target $(VENV)/peers --requirement benchmarks/requirements.txt
	touch $@ $(VENV)/.demo

# Each candidate is run, since pyenv puts a python3.10 on PATH that fails unless it is selected.
$(K2_VENV)/bin/python:
	@for python in $(or $(K2_PYTHON),python3.10 $$(pyenv whence --path python3.10 2>/dev/null)); do \
		if "$$python" -c 'import sys; sys.exit(sys.version_info[:2] != (3, 10))' 2>/dev/null; then \
			exec "$$python" -m venv $(K2_VENV); \
		fi; \
	done; \
	echo "error: the k2 tests need Python 3.10, and none was found." >&2; \
	echo "Put python3.10 on PATH, run 'pyenv install 3.10', or pass K2_PYTHON=PATH." >&2; \
	exit 1

$(K2_VENV)/.k2: pyproject.toml requirements/k2-wheel.txt requirements/k2-tests.txt | $(K2_VENV)/bin/python
	$(K2_PIP) --no-deps --require-hashes --requirement requirements/k2-wheel.txt
	$(K2_PIP) --requirement requirements/k2-tests.txt --editable '.[demo,k2,slurm]'
	touch $@
