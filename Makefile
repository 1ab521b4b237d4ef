PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test bench lint stubs check-stubs lock

install: .venv/installed

.venv/installed: pyproject.toml requirements.lock
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --requirement requirements.lock
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

demo: install
	$(BIN)/python -m splitfit_simulations.demo

test: install
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# ONLY names some of the measures, as in `make bench ONLY="wire memory"`.
bench: install .venv-peers/installed
	$(BIN)/python -m splitfit_simulations.benchmarks.ratios $(ONLY)

# The peers pin other versions of protobuf and typer than ours.
.venv-peers/installed: peers.lock
	test -x .venv-peers/bin/python || $(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --requirement peers.lock
	touch $@

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy docker/*.py
	$(BIN)/lint-imports

# $(1) is the folder to generate into.
protoc = PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m grpc_tools.protoc --proto_path=proto \
	--python_out=$(1) --mypy_out=quiet:$(1) --grpc_python_out=$(1) --mypy_grpc_out=quiet:$(1) \
	proto/splitfit_proto/*.proto

stubs: install
	$(call protoc,proto)

check-stubs: install
	fresh=$$(mktemp -d) && trap 'rm -r "$$fresh"' EXIT && $(call protoc,$$fresh) && \
	mkdir "$$fresh/committed" && cp proto/splitfit_proto/*_pb2* "$$fresh/committed" && \
	diff -r "$$fresh/committed" "$$fresh/splitfit_proto"

# Pins what is installed. torch loses its "+cpu" label, which only some indexes serve.
lock:
	$(BIN)/python -m pip freeze --exclude-editable --exclude splitfit | sed 's/+cpu$$//' > requirements.lock
