BIN := .venv/bin
# DOLFINX=official or DOLFINX=wheel chooses a build. Each has its own stamp, so naming one installs it.
STAMP := .installed$(DOLFINX:%=-%)
READY := .venv/$(STAMP)
LISTS := pyproject.toml environment.yml requirements-dev.txt requirements-wheel.txt

.PHONY: demo test test-oldest lint docs bench install clean

demo: $(READY)  ## fit samples of real terrain into output/
	$(BIN)/fem-fit demo

test: $(READY)  ## in the groups and the order that tests/conftest.py gives them
	$(BIN)/python -m compileall -q fem_fit
	$(BIN)/pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder

test-oldest: .venv-oldest/$(STAMP)  ## at the lower bounds; TESTS="tests/io" chooses
	.venv-oldest/bin/pytest $(TESTS)

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy fem_fit
	$(BIN)/lint-imports --no-cache

docs: $(READY)  ## the manual as a site, in build/site; a warning is an error
	$(BIN)/pip install --quiet --disable-pip-version-check -c requirements-dev.txt -r docs/requirements.txt
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site

bench: $(READY)  ## against the peers; CASES="franke-1e4 --peers all" chooses
	$(BIN)/pip install --quiet --disable-pip-version-check -c requirements-dev.txt -r benchmarks/requirements.txt
	$(BIN)/python benchmarks/compare.py $(CASES)
	$(if $(CASES),,$(BIN)/python benchmarks/waiting.py)
	$(if $(CASES),,$(BIN)/python benchmarks/ranks.py)

install: $(READY)

clean:
	rm -rf .venv .venv-oldest .venv*.earlier build output

$(READY): $(LISTS)
	sh scripts/install.sh .venv -r requirements-dev.txt -e .
	sh scripts/system-packages.sh .venv
	touch $(sort $@ .venv/.installed)

.venv-oldest/$(STAMP): $(LISTS)
	rm -rf .venv-oldest
	sh scripts/install.sh .venv-oldest --quiet pip
	.venv-oldest/bin/python scripts/oldest.py > .venv-oldest/requirements.txt
	.venv-oldest/bin/pip install --quiet --disable-pip-version-check -r .venv-oldest/requirements.txt -e .
	sh scripts/system-packages.sh .venv-oldest
	touch $(sort $@ .venv-oldest/.installed)
