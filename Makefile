# SCALARS=complex uses the complex PETSc build. ARGS goes to pytest or to the benchmarks.
PYTHON = sh scripts/python.sh

.PHONY: demo setup test test-conda lint bench paper

demo: setup
	@$(PYTHON) demos/demo_heat.py

setup:
	@$(PYTHON) scripts/install.py plot fmu dev

# A file's tests stay in one worker, where they share trained models. Ranks that share a core with
# other work wait for it at every message, so those tests run last, by themselves.
# MARKS="slow or scripts or long" runs the rest: long trainings, demos, the manual and benchmarks.
# Many tests start a process, which would compile SciPy anew in an image that forbids .pyc files.
MARKS = not (scripts or slow or long)
test: export PYTHONDONTWRITEBYTECODE =
test: setup
ifdef ARGS
	@$(PYTHON) -m pytest $(ARGS)
else
	@$(PYTHON) -m pytest -n auto --maxprocesses 4 --dist loadfile -m "($(MARKS)) and not mpiexec"
	@$(PYTHON) -m pytest -m "($(MARKS)) and mpiexec"
endif

# The same tests on conda-forge's DOLFINx, with those that need dolfinx_mpc, PyFMI and OpenModelica.
# The last two have environments of their own, and IMPORTERS= leaves them out.
CONDA ?= $(firstword $(shell command -v micromamba; command -v mamba; command -v conda; true))
IMPORTERS = .conda/pyfmi-2.21 .conda/openmodelica-1.27
test-conda: export DDVS_PYFMI_PYTHON = $(if $(IMPORTERS),$(abspath $(firstword $(IMPORTERS)))/bin/python)
test-conda: .conda/dolfinx.done $(IMPORTERS:=.done)
	PATH="$$PATH:$(abspath $(lastword $(IMPORTERS)))/bin" $(CONDA) run -p $(abspath .conda/dolfinx) \
	    $(MAKE) test MARKS="not scripts"

.conda/dolfinx.done: containers/environment.yml
	$(if $(CONDA),,$(error Install micromamba, mamba or conda))
	rm -rf $(basename $@)
	$(CONDA) env create --yes --quiet -p $(abspath $(basename $@)) -f $<
	touch $@

.conda/%.done:
	$(CONDA) create --yes --quiet -p $(abspath .conda/$*) --override-channels -c conda-forge $(subst -,=,$*)
	touch $@

lint: setup
	@$(PYTHON) -m ruff check .
	@$(PYTHON) -m ruff format --check .
	@$(PYTHON) -m mypy

bench:
	@$(PYTHON) scripts/install.py plot fmu dev bench
	@$(PYTHON) -m benchmarks $(ARGS)
	@$(if $(ARGS),,$(PYTHON) -m benchmarks.refinement)

paper: setup
	@$(PYTHON) -m benchmarks.paper $(ARGS)
