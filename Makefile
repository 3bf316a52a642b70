# Every target does its own set-up. They need Python 3.11 or later; docs/testing.md has the rest.

PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
LOWEST := .venv/lowest
# Most end-to-end tests wait rather than compute, so there are more workers than cores.
WORKERS ?= 4
FAULTS ?= 200
SEEDS ?= 10000
FUZZ_SECONDS ?= 30

.PHONY: demo quick quick-lowest test lint simulate fuzz chaos soak stress test-kubernetes bench estimates screenshot generate pins

demo: .venv/installed
	@$(BIN)/kreservoir demo $(ARGS)

quick: $(VENV)/installed-dev
	$(BIN)/pytest --quick --numprocesses auto --dist worksteal -q $(ARGS)

# `make quick` with the lowest version of each dependency that pyproject.toml allows.
quick-lowest: $(LOWEST)/installed-dev
	$(MAKE) quick VENV=$(LOWEST)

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

.venv/bin/python:
	@$(PYTHON) -m venv .venv

INSTALL = @echo "Installing $(1) into .venv" >&2; \
	.venv/bin/python -m pip install --quiet --disable-pip-version-check --editable '$(1)' >&2 && touch $@

.venv/installed: pyproject.toml | .venv/bin/python
	$(call INSTALL,.)

.venv/installed-%: pyproject.toml | .venv/bin/python
	$(call INSTALL,.[$*])

.venv/installed-deploy: | .venv/installed-dev

# Only the dependencies that users install are held down. The test tools, and what the dependencies need in turn,
# are the newest that fit. On a Python that is newer than a lowest version, the first version with a wheel is used.
$(LOWEST)/installed-dev: pyproject.toml | .venv/installed-dev
	.venv/bin/uv venv --quiet --clear --seed --python .venv/bin/python $(LOWEST)
	.venv/bin/uv pip compile pyproject.toml --quiet --python $(LOWEST) --extra all --no-deps \
		--resolution lowest-direct --only-binary :all: --no-header --no-annotate --output-file $(LOWEST)/versions.txt
	@cat $(LOWEST)/versions.txt >&2
	.venv/bin/uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/versions.txt --editable '.[dev]'
	touch $@

# Unoptimised, because it compiles for minutes and runs for moments.
.cache/bin/helm:
	GOBIN="$(CURDIR)/$(@D)" GOGC=400 CGO_ENABLED=0 go install -gcflags='all=-N -l -dwarf=false' \
		-ldflags='-s -w' helm.sh/helm/v4/cmd/helm@v4.3.2
