# Switchback and FRR, for containerlab and `switchback lab up --runtime docker`:
#
#     docker build -t switchback .
#
# BASE is Debian or a relative, with a C library no older than BUILDER's. It decides FRR's version.
ARG BASE=debian:bookworm-slim
ARG BUILDER=rust:1.95-bookworm

FROM ${BASE} AS prebuilt
# Without the package's own configuration, FRR starts only on a node that is given one.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        frr iperf3 iproute2 iputils-ping procps tcpdump tini \
    && apt-get clean && rm -rf /var/lib/apt/lists/* \
    && mv /etc/frr/daemons /usr/share/frr-daemons && rm /etc/frr/frr.conf
# A context may bring `switchback` ready built. `--target prebuilt` then needs no BUILDER.
COPY packaging/entrypoint switchback* /usr/local/bin/
# FRR's daemons detach themselves, so something must reap them.
ENTRYPOINT ["tini", "--", "entrypoint"]
CMD []

FROM ${BUILDER} AS build
RUN apt-get update && apt-get install -y --no-install-recommends clang libbpf-dev linux-libc-dev
ARG PROFILE=release
COPY . /source
RUN cargo install --locked --profile "$PROFILE" --path /source --root /built

FROM prebuilt
COPY --from=build /built/bin/switchback /usr/local/bin/
