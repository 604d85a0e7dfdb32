BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test lint bench install clean

demo: $(READY)  ## fit samples of real terrain into output/
	$(BIN)/fem-fit demo

test: $(READY)  ## tests that start several ranks have "rank" in their names, and run alone
	$(BIN)/pytest -k "not rank" --numprocesses 2 --dist loadfile
	$(BIN)/pytest -k rank

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy fem_fit
	$(BIN)/lint-imports --no-cache

bench: $(READY)  ## against the peers; CASES="franke-1e4 --peers all" chooses
	$(BIN)/pip install --quiet --disable-pip-version-check -c requirements-dev.txt -r benchmarks/requirements.txt
	$(BIN)/python benchmarks/compare.py $(CASES)

install: $(READY)

clean:
	rm -rf .venv output

$(READY): pyproject.toml requirements-dev.txt
	test -x $(BIN)/pip || { python=$$(sh scripts/find-python.sh) && "$$python" -m venv --clear .venv; }
	$(BIN)/pip install --quiet --disable-pip-version-check -r requirements-dev.txt -e .
	sh scripts/system-packages.sh $(BIN)/python
	touch $@
