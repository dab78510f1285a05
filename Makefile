PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: install benchmark test lint results

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[agents,cluster,dev]"
	touch $@

# Train PPO on Overselling, and score it against the optimum.
benchmark: $(INSTALLED)
	$(BIN)/revenv benchmark Overselling --seeds 1 --out runs/overselling

test: lint
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

# mypy does not follow setuptools' package-dir, so it reads the unpacked wheel.
lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build
	$(BIN)/python -m pip wheel --quiet --no-deps --no-build-isolation --wheel-dir build/wheel .
	$(BIN)/python -m zipfile --extract build/wheel/*.whl build/unpacked
	cd build/unpacked && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache revenv

# Rerun the published benchmark. Then rewrite its table, its picture and the shipped agents.
results: $(INSTALLED)
	$(BIN)/revenv benchmark --agent ppo --seeds 5 --jobs 2 --out runs/results
	$(BIN)/python docs/publish.py runs/results
