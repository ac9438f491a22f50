PYTHON ?= python3

.PHONY: demo test lint bench replicate

demo: .venv-demo/ready
	.venv-demo/bin/python tutorials/quickstart.py

test: .venv/ready
	.venv/bin/python -m pytest -q -n auto --maxprocesses 4

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# Needs Rscript with mgcv, and a machine that is otherwise idle. Takes about half an hour.
bench: .venv-bench/ready
	for name in default_speed avx2_speed speed scaling memory cluster balancing_speed panel_speed; do .venv-bench/bin/python -m benchmarks.$$name || exit; done

replicate: .venv/ready
	.venv/bin/python -m replication

.venv-demo/ready: EXTRAS = examples
.venv/ready: EXTRAS = test,lint
.venv-bench/ready: EXTRAS = bench

%/ready: pyproject.toml
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@
