PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
QUICK_TESTS := tests/test_layout.py tests/baselines/lp tests/baselines/common tests/qswitch_env/files \
	tests/qswitch_env/test_switch.py tests/qswitch_env/envs/test_env.py tests/qswitch_env/envs/test_vector_env.py \
	tests/qswitch_env/engine/test_dynamics.py tests/qswitch_env/schedulers/test_policies.py

.PHONY: run test test-quick lint docs results leaderboard benchmarks

run: $(INSTALLED)
	$(BIN)/python train.py --env QuantumSwitch-v0

test: $(INSTALLED)
	$(BIN)/python -m pytest -n auto --dist worksteal

test-quick: $(INSTALLED)
	$(BIN)/python -m pytest -n auto --dist worksteal $(QUICK_TESTS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(INSTALLED)
	rm -rf site
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . site

results: $(INSTALLED)
	$(BIN)/python benchmarks/results.py

leaderboard: $(INSTALLED)
	$(BIN)/python benchmarks/leaderboard.py
	$(BIN)/python benchmarks/leaderboard_pages.py
	$(BIN)/python benchmarks/fresh.py

benchmarks: $(INSTALLED)
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/beside_release.py
	$(BIN)/python benchmarks/exact.py
	$(BIN)/python benchmarks/resets.py

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
