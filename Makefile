PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNEL := CMakeLists.txt $(shell find tdopf_jax -path '*/kernel/*' \( -name '*.h' -o -name '*.cc' \))

.PHONY: run test test-slow test-exhaustive lint sanitize oldest clang bench gpu card docs generate

run: $(VENV)/.has-core
	$(BIN)/tdopf solve ieee30 --outage 1-2 --outage 1-3 --outage 3-4 --outage 2-5 --outage 4-6

# The suite compiles with few optimisations, so these run again with the flags that users have.
AS_USERS_COMPILE := \
	'tests/flow/test_power_flow.py::test_a_scenario_is_the_same_alone_in_a_batch_and_beside_a_failure[jax]' \
	'tests/flow/test_derivatives.py::test_the_gradient_on_a_large_network[jax]' \
	'tests/security/test_contingencies.py::test_every_pair_agrees_with_the_dense_oracle[jax]' \
	'tests/security/test_contingencies.py::test_a_scenarios_bits_do_not_depend_on_its_batch[jax]'

PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist worksteal

test: $(VENV)/.has-test build/cuda
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.has-test build/cuda
	$(PYTEST) -m "slow and not exhaustive"
	TDOPF_TEST_DEFAULT_FLAGS=1 $(BIN)/python -m pytest --numprocesses 2 $(AS_USERS_COMPILE)

test-exhaustive: $(VENV)/.has-test build/cuda
	$(PYTEST) -m exhaustive

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The kernel's tests under AddressSanitizer and UBSan. Python itself leaks, so leaks are not counted.
# IPOPT cannot be loaded under them.
sanitize: $(VENV)/.has-test
	$(BIN)/cmake -S . -B build/sanitize -DTDOPF_SANITIZE=ON -DPython_EXECUTABLE=$(abspath $(BIN))/python
	$(BIN)/cmake --build build/sanitize --parallel 3
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 TDOPF_KERNEL_LIBRARY=$(abspath build/sanitize/_tdopf_kernel.so) \
	$(BIN)/python -m pytest --capture=sys --numprocesses 2 -k "not jax] and not jax- and not cuda and not second_ and not hessian" \
		-m "not slow" \
		tests/flow/test_kernel.py tests/flow/test_power_flow.py tests/flow/test_derivatives.py tests/physics/test_weather.py \
		tests/flow/test_shared_factors.py tests/security/test_contingencies.py \
		tests/opf/test_opf.py::test_derivatives_match_finite_differences \
		tests/opf/test_opf.py::test_one_failed_scenario_changes_nothing_in_the_rest

# Every dependency at the lowest version that pyproject.toml allows, and the oldest GCC.
OLDEST := build/oldest
OLDEST_CXX ?= g++-11
oldest:
	$(PYTHON) -m venv --clear $(OLDEST)
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > $(OLDEST)/lowest.txt
	CXX=$(OLDEST_CXX) $(OLDEST)/bin/python -m pip install --quiet -r $(OLDEST)/lowest.txt --editable . pytest
	TDOPF_SOLVER=native $(OLDEST)/bin/python -m pytest --noconftest tests/test_installation.py

clang: $(VENV)/.has-test
	$(BIN)/cmake -S . -B build/clang -DCMAKE_CXX_COMPILER=clang++ -DCMAKE_CXX_FLAGS=-O1 \
		-DPython_EXECUTABLE=$(abspath $(BIN))/python
	$(BIN)/cmake --build build/clang --parallel 3
	TDOPF_KERNEL_LIBRARY=$(abspath build/clang/_tdopf_kernel.so) \
	$(PYTEST) -k "not cuda" -m "not slow" tests/flow/test_shared_factors.py tests/opf/test_opf.py::test_pglib

bench: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks.speed

gpu: $(VENV)/.has-test build/cuda
	PYTHONPATH=build/cuda $(BIN)/python -m benchmarks.gpu

# Every check and timing that needs a real GPU.
card: $(VENV)/.has-test $(VENV)/.has-cuda
	PYTHON=$(BIN)/python benchmarks/check_card.sh
	$(BIN)/python -m benchmarks.card

docs: $(VENV)/.has-docs
	$(BIN)/python docs/write_api.py build/api

generate: $(VENV)/.has-core
	$(BIN)/python -m tdopf_jax._flow.kernel.generate
	$(BIN)/python -m tdopf_jax._flow.cuda.generate
	$(BIN)/python -m tdopf_jax._opf.ipm.kernel.generate

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Installing again rebuilds the kernel when its source has changed.
$(VENV)/.has-core: pyproject.toml $(KERNEL) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# XLA's GPU compiler, in a folder of its own: in the environment, JAX would look for a GPU.
build/cuda: pyproject.toml | $(VENV)/.has-test
	rm -rf $@
	@version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)"); \
	command -v ptxas >/dev/null && $(BIN)/python -m pip install --quiet --no-deps --target $@ \
		jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version \
		|| echo "Nothing is compiled for a GPU here: that needs CUDA's ptxas and JAX's CUDA plugin."

# By name, pip adds an extra without building again. The check keeps it from fetching a namesake.
$(VENV)/.has-%: $(VENV)/.has-core
	$(BIN)/python -m pip show tdopf-jax >/dev/null
	$(BIN)/python -m pip install --quiet "tdopf-jax[$*]"
	touch $@
