PYTHON ?= python3

.PHONY: demo check test lint docs examples bench replicate

demo: .venv-demo/ready
	.venv-demo/bin/python tutorials/quickstart.py

# Idle BLAS threads would spin on cores that other test processes need, and freed memory would be paged in again.
check test: export OPENBLAS_THREAD_TIMEOUT = 4
check test: export MALLOC_TRIM_THRESHOLD_ = 134217728
check test: export MALLOC_MMAP_THRESHOLD_ = 33554432
check: SELECT = -m "not slow"
check test: .venv/ready
	.venv/bin/python -m compileall -q gkrls_causal
	.venv/bin/python -m pytest -q -n auto --maxprocesses 4 $(SELECT)

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# Any warning, such as a broken link, fails the build.
docs: .venv/ready
	rm -rf build/site
	.venv/bin/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees --fresh-env . build/site
	@echo "Open build/site/index.html"

# Runs the manual's examples, and rewrites the outputs and pictures beneath them. PAGES=did does one page.
examples: .venv/ready
	.venv/bin/python -m docs.tools.pages $(PAGES)

# Needs Rscript with mgcv, and a machine that is otherwise idle. Takes about an hour.
bench: .venv-bench/ready
	for name in default_speed avx2_speed speed scaling memory large_factor cluster balancing_speed panel_speed; do .venv-bench/bin/python -m benchmarks.$$name || exit; done

replicate: .venv/ready
	.venv/bin/python -m replication

.venv-demo/ready: EXTRAS = examples
.venv/ready: EXTRAS = test,lint,docs
.venv-bench/ready: EXTRAS = bench

%/ready: pyproject.toml
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@
