PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNEL := CMakeLists.txt $(shell find tdopf_jax -name '*.h' -o -name '*.cc')

.PHONY: run test lint sanitize bench generate

run: $(VENV)/.has-core
	$(BIN)/tdopf solve ieee30 --outage 1-2 --outage 1-3 --outage 3-4 --outage 2-5 --outage 4-6

test: $(VENV)/.has-test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist worksteal

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The kernel's tests under AddressSanitizer and UBSan. Python itself leaks, so leaks are not counted.
sanitize: $(VENV)/.has-test
	$(BIN)/cmake -S . -B build/sanitize -DTDOPF_SANITIZE=ON -DPython_EXECUTABLE=$(abspath $(BIN))/python
	$(BIN)/cmake --build build/sanitize --parallel 3
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 TDOPF_KERNEL_LIBRARY=$(abspath build/sanitize/_tdopf_kernel.so) \
	$(BIN)/python -m pytest --capture=sys --numprocesses 2 -k "not jax] and not jax- and not second_ and not hessian" \
		tests/test_kernel.py tests/test_power_flow.py tests/test_derivatives.py tests/test_weather.py \
		tests/test_contingencies.py \
		tests/test_opf.py::test_heated_against_ipopt tests/test_opf.py::test_one_failed_scenario_changes_nothing_in_the_rest

bench: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks.speed

generate: $(VENV)/.has-core
	$(BIN)/python -m tdopf_jax._flow.kernel.generate
	$(BIN)/python -m tdopf_jax._opf.interior.kernel.generate

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Installing again rebuilds the kernel when its source has changed.
$(VENV)/.has-core: pyproject.toml $(KERNEL) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# By name, pip adds an extra without building again. The check keeps it from fetching a namesake.
$(VENV)/.has-%: $(VENV)/.has-core
	$(BIN)/python -m pip show tdopf-jax >/dev/null
	$(BIN)/python -m pip install --quiet "tdopf-jax[$*]"
	touch $@
