# Every target does its own set-up. They need Python 3.11 or later; docs/testing.md has the rest.

PYTHON ?= python3
BIN := .venv/bin
# Most end-to-end tests wait rather than compute, so there are more workers than cores.
WORKERS ?= 4
FAULTS ?= 200
SEEDS ?= 10000
FUZZ_SECONDS ?= 30

.PHONY: demo quick test lint simulate fuzz chaos soak stress test-kubernetes bench estimates screenshot generate pins

demo: .venv/installed
	@$(BIN)/kreservoir demo $(ARGS)

quick: .venv/installed-dev
	$(BIN)/pytest --quick --numprocesses auto --dist worksteal -q $(ARGS)

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses $(WORKERS) --dist worksteal -ra $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

simulate: .venv/installed-dev
	$(BIN)/python -m tests.simulation --seeds $(SEEDS)

fuzz: .venv/installed-dev .venv/installed-fuzz
	$(BIN)/python -m tests.fuzz --seconds $(FUZZ_SECONDS)

chaos: .venv/installed-dev
	$(BIN)/python -m tests.e2e.chaos --faults $(FAULTS)
	$(BIN)/python -m tests.e2e.recovery

soak: .venv/installed-dev
	$(BIN)/python -m tests.soak $(ARGS)

stress: .venv/installed-dev
	$(BIN)/pytest tests/stress -rP $(ARGS)

test-kubernetes: .venv/installed-deploy
	tests/kubernetes/run $(ARGS)

# ARGS=--help lists the parts. ARGS=--report writes the results into docs/performance.md.
bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

estimates: .venv/installed
	$(BIN)/python benchmarks/estimates.py --plot docs/estimates.svg

screenshot: .venv/installed-dev
	$(BIN)/python -m tests.web.screenshot

# The chart's schema, the dashboard, the plain manifests and alerts, and the settings and metrics pages.
generate: .venv/installed-deploy .cache/bin/helm
	PATH="$(CURDIR)/.cache/bin:$$PATH" $(BIN)/python -m deploy.generate

# The image's dependencies. UPGRADE=--upgrade moves them to the newest versions.
pins: .venv/installed-deploy
	$(BIN)/uv pip compile pyproject.toml --extra all --universal --python-version 3.11 --quiet \
		--no-annotate --custom-compile-command 'make pins' --output-file deploy/constraints.txt $(UPGRADE)

# Set-up keeps off standard output, which may be a pipe.

$(BIN)/python:
	@$(PYTHON) -m venv .venv

INSTALL = @echo "Installing $(1) into .venv" >&2; \
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '$(1)' >&2 && touch $@

.venv/installed: pyproject.toml | $(BIN)/python
	$(call INSTALL,.)

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(call INSTALL,.[$*])

.venv/installed-deploy: | .venv/installed-dev

# Unoptimised, because it compiles for minutes and runs for moments.
.cache/bin/helm:
	GOBIN="$(CURDIR)/$(@D)" GOGC=400 CGO_ENABLED=0 go install -gcflags='all=-N -l -dwarf=false' \
		-ldflags='-s -w' helm.sh/helm/v4/cmd/helm@v4.3.2
