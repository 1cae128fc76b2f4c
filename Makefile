# Each target installs what it needs into $(VENV) first.
PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet

.PHONY: demo test test-oldest lint manual install

demo: install
	$(BIN)/ir2d2 demo

test: $(VENV)/.test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4

# The same on Python 3.10, with every dependency at the lowest version that pyproject.toml allows.
test-oldest: $(VENV)/.oldest
	$(VENV)-oldest/bin/python -m pytest --numprocesses auto --maxprocesses 4

$(VENV)/.oldest: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(PIP) uv
	$(BIN)/uv venv --clear --python 3.10 $(VENV)-oldest
	$(BIN)/uv pip install --python $(VENV)-oldest --resolution lowest-direct --editable ".[test]"
	touch $@

manual: $(VENV)/.manual
	$(BIN)/mkdocs build --strict

lint: $(VENV)/.lint
	$(BIN)/ruff check --no-cache .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(VENV)/.installed

# On Linux, PyPI's torch brings gigabytes of CUDA. Without a GPU, take a wheel that pip already has
# on this machine, or else PyTorch's own CPU build.
$(VENV)/.torch:
	$(PYTHON) -m venv $(VENV)
	@echo "Installing torch"
	@if [ "$$(uname)" = Linux ] && ! nvidia-smi -L >/dev/null 2>&1; then \
		$(PIP) --no-index --no-deps $(TORCH) 2>/dev/null \
		|| $(PIP) --no-deps --index-url https://download.pytorch.org/whl/cpu $(TORCH) \
		|| echo "Found no CPU build of torch; taking the usual one."; \
	fi
	$(PIP) $(TORCH)
	touch $@

$(VENV)/.installed: $(VENV)/.torch pyproject.toml
	$(PIP) --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.manual: $(VENV)/.%: $(VENV)/.installed
	$(PIP) --editable ".[$*]"
	touch $@
