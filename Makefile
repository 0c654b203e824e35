# `make demo`, `make test` and `make bench` install what is missing on Debian, then run.
# They build network namespaces, so they need root, and use sudo to get it.

BUILD_PACKAGES := build-essential clang libbpf-dev linux-libc-dev
DEMO_PACKAGES  := $(BUILD_PACKAGES) iproute2
GUEST_PACKAGES := busybox-static cpio kmod qemu-system-x86 xz-utils
BENCH_PACKAGES := $(DEMO_PACKAGES) frr iperf3 time $(GUEST_PACKAGES)
TEST_PACKAGES  := $(BENCH_PACKAGES) bird2 chromium ethtool iputils-ping nftables prometheus socat tcpdump traceroute tshark

export PATH := $(HOME)/.cargo/bin:$(PATH):/usr/sbin:/sbin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo -E)
# Cargo builds as the user, and runs what it built as root.
AS_ROOT := $(if $(SUDO),--config "target.'cfg(unix)'.runner = 'sudo -E'")

.PHONY: build demo test bench

build:
	@scripts/prepare $(BUILD_PACKAGES)
	cargo build --release

demo:
	@scripts/prepare $(DEMO_PACKAGES)
	cargo $(AS_ROOT) run --release -- demo

test:
	@scripts/prepare $(TEST_PACKAGES)
	cargo fmt --all --check
	cargo clippy --workspace --all-targets -- -D warnings
	cargo check --workspace
	cargo $(AS_ROOT) test --workspace --no-fail-fast

# `make bench BENCH=outage` runs one alone.
bench:
	@scripts/prepare $(BENCH_PACKAGES)
	cargo $(AS_ROOT) bench $(if $(BENCH),--bench $(BENCH),--bench '*') --workspace
