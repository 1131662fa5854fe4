PYTHON ?= python3

.PHONY: demo test lint docs oldest

demo: .venv-demo/installed
	.venv-demo/bin/python examples/demo.py

test: .venv-test/installed
	.venv-test/bin/python -m pytest -n 2

lint: .venv-dev/installed
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy
	.venv-dev/bin/lint-imports --no-cache

docs: .venv-dev/installed
	.venv-dev/bin/sphinx-build -W --keep-going -q -b html docs docs/_build

# A short selection of the tests, on the oldest versions that pyproject.toml allows. The kernels are
# cached apart, since each version of numba would discard the other's.
OLDEST_TESTS = tests/blocks/test_scratch.py tests/io/test_stores.py \
	tests/blocks/test_lasting_models.py::test_units_as_files_write_them \
	tests/blocks/test_limits.py::test_too_large_a_target_is_refused \
	'tests/blocks/test_keys.py::test_a_corrected_store_gives_new_results_while_the_old_are_held[cluster-stacks]'

oldest: .venv-oldest/installed
	PYTHONPATH="$(CURDIR)" NUMBA_CACHE_DIR="$(CURDIR)/.venv-oldest/kernels" \
		.venv-oldest/bin/python -m pytest -q --disable-warnings $(OLDEST_TESTS)

.venv-oldest/installed: pyproject.toml .ci/oldest.py
	$(PYTHON) -m venv --clear .venv-oldest
	$(PYTHON) .ci/oldest.py > .venv-oldest/requirements.txt
	.venv-oldest/bin/python -m pip install --quiet --no-compile -r .venv-oldest/requirements.txt
	touch $@

# One virtual environment for each extra.
.PRECIOUS: .venv-%/installed
.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet -e ".[$*]"
	touch $@
