# Each target makes its own virtual environment, and needs only Python 3.11 or later.
PYTHON ?= python3
# uv installs without bytecode, so let Python keep what it compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint wheel bench docs clean

demo:
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install --quiet .
	.venv-demo/bin/stochplan demo

test:
	$(PYTHON) -m venv --clear .venv-test
	.venv-test/bin/pip install --quiet uv
	.venv-test/bin/uv pip install --quiet --python .venv-test --editable ".[test]"
	$(MAKE) --no-print-directory --jobs 2 --output-sync lint wheel
	.venv-test/bin/pytest -q --numprocesses auto --dist worksteal

lint:
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports
	.venv-test/bin/mkdocs build --strict

wheel:
	bash .ci/check_wheel.sh "$(CURDIR)/.venv-test/bin"

bench:
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet ".[bench]"
	.venv-bench/bin/pip install --quiet --no-deps stockpyl
	.venv-bench/bin/python benchmarks/run_all.py

docs:
	$(PYTHON) -m venv .venv-docs
	.venv-docs/bin/pip install --quiet ".[docs]"
	.venv-docs/bin/mkdocs build --strict

clean:
	rm -rf .venv-* site dist demo-output
