# `make demo`, `make test` and `make bench` install what is missing on Debian, then run.
# They build network namespaces, so they need root, and use sudo to get it. `make deb` and
# `make image` pack what `make build` made.

BUILD_PACKAGES := build-essential clang libbpf-dev linux-libc-dev
DEMO_PACKAGES  := $(BUILD_PACKAGES) iproute2
GUEST_PACKAGES := busybox-static cpio kmod qemu-system-x86 xz-utils
BENCH_PACKAGES := $(DEMO_PACKAGES) frr iperf3 time $(GUEST_PACKAGES)
# A Docker from elsewhere is left alone.
IMAGE_PACKAGES := debootstrap ethtool $(if $(shell command -v docker),,docker.io)
TEST_PACKAGES  := $(BENCH_PACKAGES) $(IMAGE_PACKAGES) python3-jsonschema python3-yaml \
                  bird2 chromium curl iputils-ping nftables prometheus socat tcpdump traceroute tshark

export PATH := $(HOME)/.cargo/bin:$(PATH):/usr/sbin:/sbin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo -E)
# Cargo builds as the user, and runs what it built as root.
AS_ROOT := $(if $(SUDO),--config "target.'cfg(unix)'.runner = 'sudo -E'")

.PHONY: build demo deb image test test-install fuzz soak bench

build:
	@scripts/prepare $(BUILD_PACKAGES)
	cargo build --release

demo:
	@scripts/prepare $(DEMO_PACKAGES)
	cargo $(AS_ROOT) run --release -- demo

deb: build
	scripts/deb target/release/switchback target/deb

# With no registry. With one, `docker build -t switchback .` is all it takes.
image: build
	@scripts/prepare $(IMAGE_PACKAGES)
	$(SUDO) scripts/image target/release/switchback switchback:latest

# Clippy links nothing, so the fuzzer's `main` is checked without compiling libFuzzer's C++.
test:
	@scripts/prepare $(TEST_PACKAGES)
	cargo fmt --all --check
	CUSTOM_LIBFUZZER_PATH=/dev/null cargo clippy --workspace --all-targets --all-features -- -D warnings
	cargo check --workspace
	cargo $(AS_ROOT) test --workspace --no-fail-fast

# Apart from `make test`, because it compiles everything twice more.
test-install:
	@scripts/prepare $(DEMO_PACKAGES) git
	scripts/test-install

# Ten minutes for each target, or as in `make fuzz FUZZ=rsvp FUZZ_SECONDS=30`.
FUZZ_SECONDS := 600
fuzz:
	@scripts/prepare $(BUILD_PACKAGES)
	scripts/fuzz $(FUZZ_SECONDS) $(FUZZ)

# The soak of `make test` at full length, or as in `make soak SOAK=5min SEED=7`.
SOAK := 30min
SEED := 1
soak:
	@scripts/prepare $(DEMO_PACKAGES) frr nftables
	SWITCHBACK_SOAK=$(SOAK) SWITCHBACK_SEED=$(SEED) \
	    cargo $(AS_ROOT) test --release --workspace --test system soak:: -- --nocapture

# `make bench BENCH=outage` runs one alone.
bench:
	@scripts/prepare $(BENCH_PACKAGES)
	cargo $(AS_ROOT) bench $(if $(BENCH),--bench $(BENCH),--bench '*') --workspace
