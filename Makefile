PYTHON ?= python3
WORKERS ?= 2
VENV := .venv
BIN := $(VENV)/bin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
PIP := $(BIN)/pip install --quiet --disable-pip-version-check
# As pip does for an installed package. Else each daemon would compile itself as it starts.
COMPILE := $(BIN)/python -m compileall -q lsrd plugins
KERNEL := .kernel_cache
BUILT_FROM := pyproject.toml hatch_build.py $(wildcard lsrd/forwarding/bpf/*)

# Install whichever of the named Debian packages are missing, saying so first.
define need
	@command -v dpkg-query >/dev/null || { echo "Not Debian: assuming that you have $(1)."; exit 0; }; \
	missing=$$(for package in $(1); do \
		dpkg-query -W -f='$${Status}' $$package 2>/dev/null | grep -q 'ok installed' || printf ' %s' $$package; \
	done); \
	[ -z "$$missing" ] || { \
		echo "Installing with apt-get:$$missing. $(2)"; \
		$(SUDO) apt-get update -qq && \
		$(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends $$missing; }
endef

.PRECIOUS: $(VENV)/installed-%
.PHONY: demo test test-kernel lint fuzz bench clean lab-packages test-packages kernel-packages

demo: lab-packages $(VENV)/installed
	@$(BIN)/lsrd demo $(ARGS)

# The tests need root, for FRR and for namespaces. They write nothing that root would then own.
test: test-packages $(VENV)/installed-dev
	@$(COMPILE)
	$(SUDO) env PYTHONDONTWRITEBYTECODE=1 HYPOTHESIS_STORAGE_DIRECTORY=/dev/null \
		LSRD_CAPTURES="$(LSRD_CAPTURES)" $(BIN)/pytest -q -p no:cacheprovider \
		-n $(WORKERS) --dist loadfile $(ARGS)

# Debian's own kernel has MPLS, GRE, VLANs and VRFs, whatever this machine's has. Only the VM needs root.
test-kernel: kernel-packages $(VENV)/installed-dev $(KERNEL)/release
	@$(COMPILE)
	PATH="$(abspath $(BIN)):$$PATH" tests/kernel/vm/run $(KERNEL) env PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 \
		$(BIN)/python -m pytest -q -c tests/kernel/pytest.ini --rootdir . $(ARGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

fuzz: $(VENV)/installed-dev $(VENV)/installed-fuzz
	$(BIN)/python -m tests.fuzz.run $(ARGS)

bench: $(addprefix bench-,ldp hub burst transit idle paths reroute blocking rate cut soak)

bench-%: lab-packages $(VENV)/installed-bench
	$(call need,frr libbpf1 ethtool)
	@$(COMPILE)
	$(SUDO) env PYTHONDONTWRITEBYTECODE=1 $(BIN)/python bench/$*.py $(ARGS)

clean:
	rm -rf $(VENV) .fuzz .hypothesis .*_cache lsrd/forwarding/*.bpf.o

lab-packages:
	$(call need,iproute2 util-linux)

test-packages: lab-packages
	$(call need,frr tshark prometheus snmp snmpd systemd clang libbpf1 iputils-ping traceroute git python3-venv nftables iperf3 ethtool tcpdump,Debian may also start their services.)

kernel-packages: lab-packages
	$(call need,qemu-system-x86 busybox-static kmod cpio file xz-utils frr libbpf1 iputils-ping nftables ethtool wireguard-tools,Debian may also start their services.)

$(KERNEL)/release: tests/kernel/vm/fetch | kernel-packages
	@echo "Unpacking Debian's kernel in $(KERNEL)."
	$(SUDO) apt-get update -qq
	tests/kernel/vm/fetch $(KERNEL)

$(BIN)/pip:
	$(call need,$(shell $(PYTHON) -c 'import ensurepip' 2>/dev/null || echo python3-venv))
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(BUILT_FROM) | $(BIN)/pip
	@echo "Installing lsrd in $(VENV), which may take a minute."
	$(PIP) --editable .
	@touch $@

$(VENV)/installed-%: $(BUILT_FROM) | $(BIN)/pip
	$(PIP) --editable '.[$*]'
	@touch $@ $(VENV)/installed
