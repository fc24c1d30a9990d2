# Every target sets up .venv first. Set PYTHON to choose the interpreter, JOBS the workers.
VENV := .venv
RUN := $(VENV)/bin/python
LOWEST ?= .venv-lowest
JOBS ?= 2
export MPLBACKEND ?= Agg
# The matrices are small, and the tests and studies bring their own processes.
export OMP_NUM_THREADS ?= 1

modules = $(subst /,.,$(basename $(sort $(wildcard $(1)/[a-z]*.py))))

.PHONY: demo install data test test-slow test-lowest lint docs tutorials case-studies bench studies clean

demo: $(VENV)/.examples
	$(RUN) -m case_studies.demo

install: $(VENV)/.dev

data: install
	$(RUN) -c 'from case_studies._common import PUBLISHED, fetch; [*map(fetch, PUBLISHED)]'

test: install
	$(RUN) -m pytest -n $(JOBS) --dist loadgroup

test-slow: install $(VENV)/.peers
	$(RUN) -m pytest -n $(JOBS) --dist loadgroup -m slow

test-lowest: $(LOWEST)/.built
	$(LOWEST)/bin/python -m pytest -n $(JOBS) --dist loadgroup -m "not slow"

lint: install
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports --no-logo

docs: install
	$(RUN) -m mkdocs build --strict

# Runs the tutorials, and rewrites their pages and figures in docs/tutorials.
TUTORIALS ?= $(basename $(notdir $(wildcard tutorials/*.py)))
tutorials: install
	@set -e; mkdir -p build/tutorials; for name in $(TUTORIALS); do \
		$(RUN) -m jupytext --to ipynb --output build/tutorials/$$name.ipynb tutorials/$$name.py; \
		rm -rf docs/tutorials/$${name}_files; \
		MPLBACKEND=inline PYTHONWARNINGS='ignore:IProgress not found' \
		$(RUN) -m nbconvert build/tutorials/$$name.ipynb --execute --to markdown \
			--template-file tutorials/page.md.j2 --CoalesceStreamsPreprocessor.enabled=True \
			--output-dir docs/tutorials; done

case-studies: $(VENV)/.examples
	@set -e; for study in $(filter-out %.demo,$(call modules,case_studies)); do \
		echo "== $$study"; $(RUN) -m $$study; done

bench: install $(VENV)/.peers
	@set -e; for name in $(call modules,benchmarks/speed); do echo "== $$name"; $(RUN) -m $$name; done

studies: install $(VENV)/.peers
	@set -e; for name in $(call modules,benchmarks/studies); do \
		echo "== $$name"; $(RUN) -m $$name --n-jobs $(JOBS); done

clean:
	rm -rf $(VENV) $(LOWEST) build dist output site

$(VENV)/.dev $(VENV)/.examples $(VENV)/.peers: $(VENV)/.%: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@

# pymc-extras is tested here, because it would hold .venv below the newest PyMC.
$(LOWEST)/.built: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --disable-pip-version-check uv
	$(RUN) -m uv venv --quiet --clear --python $(RUN) $(LOWEST)
	$(RUN) -m uv pip install --python $(LOWEST) --resolution lowest-direct --compile-bytecode \
		--editable ".[docs,test]" "pymc-extras>=0.15"
	touch $@

$(RUN):
	@for python in $(or $(PYTHON),python3 python3.12 python3.13 python3.14 python \
			"$$(uv python find '>=3.12' 2>/dev/null)" "$$HOME"/.pyenv/versions/3.*/bin/python); do \
		if "$$python" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then \
			echo "Creating $(VENV) with $$python"; \
			"$$python" -m venv $(VENV) && exit 0; rm -rf $(VENV); \
		fi; \
	done; \
	echo "pm_gaussdep needs Python 3.12 or newer with its venv module, and none was found." >&2; \
	echo "Get it from https://www.python.org/downloads/, or with 'uv python install 3.12'," >&2; \
	echo "'pyenv install 3.12' or your package manager (Debian, Ubuntu: also python3-venv)." >&2; \
	echo "If it is in an unusual place: make PYTHON=/path/to/python" >&2; \
	exit 1
