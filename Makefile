# SCALARS=complex uses the complex PETSc build. ARGS goes to pytest or to the benchmarks.
PYTHON = sh scripts/python.sh

.PHONY: demo setup test lint bench paper

demo: setup
	@$(PYTHON) demos/demo_heat.py

setup:
	@$(PYTHON) scripts/install.py plot fmu dev

# A file's tests stay in one worker, where they share trained models. Ranks that share a core with
# other work wait for it at every message, so those tests run last, by themselves. The demos, the
# manual's code, the examples and the benchmarks are left to .ci/run, or to ARGS="-m scripts",
# and so are the longest trainings, or to ARGS="-m slow".
# Many tests start a process, which would compile SciPy anew in an image that forbids .pyc files.
test: export PYTHONDONTWRITEBYTECODE =
test: setup
ifdef ARGS
	@$(PYTHON) -m pytest $(ARGS)
else
	@$(PYTHON) -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile -m "not (mpiexec or scripts or slow)"
	@$(PYTHON) -m pytest -m mpiexec
endif

lint: setup
	@$(PYTHON) -m ruff check .
	@$(PYTHON) -m ruff format --check .
	@$(PYTHON) -m mypy

bench:
	@$(PYTHON) scripts/install.py plot fmu dev bench
	@$(PYTHON) -m benchmarks $(ARGS)

paper: setup
	@$(PYTHON) -m benchmarks.paper $(ARGS)
