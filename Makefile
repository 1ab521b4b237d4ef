PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test bench lint stubs check-stubs check-installs check-long lock

install: .venv/installed

.venv/installed: pyproject.toml requirements.lock
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --requirement requirements.lock
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

demo: install
	$(BIN)/python -m splitfit_simulations.demo

PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

test: install
	$(PYTEST) -m "not downloads and not long"

check-long: install
	$(PYTEST) -m "long and not downloads"

# The small agent in fresh environments, and the example that fetches a pretrained model.
check-installs: install
	$(BIN)/pytest -m downloads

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
	$(BIN)/mypy docker/*.py agent/hatch_build.py
	$(BIN)/lint-imports

PROTOS := $(wildcard proto/splitfit_proto/*.proto)
protoc = PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m grpc_tools.protoc --proto_path=proto

# Leaves messages/ and services/ in "$$fresh/stubs". protoc can only put a stub beside its .proto
# file, so the stubs are moved afterwards, and their imports of each other follow.
generate = fresh=$$(mktemp -d) && trap 'rm -r "$$fresh"' EXIT && \
	$(protoc) --python_out="$$fresh" --mypy_out=quiet:"$$fresh" $(PROTOS) && \
	$(protoc) --grpc_python_out="$$fresh" --mypy_grpc_out=quiet:"$$fresh" \
		$$(grep -l '^service ' $(PROTOS)) && \
	mkdir -p "$$fresh/stubs/messages" "$$fresh/stubs/services" && \
	for stub in "$$fresh"/splitfit_proto/*; do \
		case $$stub in *_pb2_grpc.py*) folder=services ;; *) folder=messages ;; esac; \
		sed 's/^from splitfit_proto import /from splitfit_proto.messages import /' "$$stub" \
			> "$$fresh/stubs/$$folder/$${stub\#\#*/}" || exit 1; \
	done

stubs: install
	$(BIN)/python proto/follow_options.py
	@$(generate) && rm -f proto/splitfit_proto/*/*_pb2* && cp -R "$$fresh"/stubs/* proto/splitfit_proto

check-stubs: install
	$(BIN)/python proto/follow_options.py --check
	@$(generate) && for folder in messages services; do \
		diff -r -x '__*' "proto/splitfit_proto/$$folder" "$$fresh/stubs/$$folder" || exit 1; \
	done

# Pins what is installed. torch loses its "+cpu" label, which only some indexes serve.
lock:
	$(BIN)/python -m pip freeze --exclude-editable --exclude splitfit | sed 's/+cpu$$//' > requirements.lock
