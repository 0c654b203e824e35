name: ring
topology:
  nodes:
    r1:
      kind: linux
      image: switchback:latest
      cmd: switchback daemon --config /lab/r1.toml
      binds:
      - .:/lab:ro
      sysctls:
        net.ipv4.ip_forward: '1'
        net.ipv6.conf.all.forwarding: '1'
        net.ipv4.conf.all.rp_filter: '0'
        net.ipv4.conf.default.rp_filter: '0'
        net.ipv6.conf.default.accept_dad: '0'
      exec:
      - ip link set dev lo up
      - ip address add 10.255.0.1/32 dev lo
      - ip address add 10.2.1.1/24 dev eth1
      - ip link set dev eth1 up
      - ip address add 10.2.3.1/24 dev eth2
      - ip link set dev eth2 up
      - ip address add 10.1.1.1/24 dev eth3
      - ip link set dev eth3 up
    r2:
      kind: linux
      image: switchback:latest
      cmd: switchback daemon --config /lab/r2.toml
      binds:
      - .:/lab:ro
      sysctls:
        net.ipv4.ip_forward: '1'
        net.ipv6.conf.all.forwarding: '1'
        net.ipv4.conf.all.rp_filter: '0'
        net.ipv4.conf.default.rp_filter: '0'
        net.ipv6.conf.default.accept_dad: '0'
      exec:
      - ip link set dev lo up
      - ip address add 10.255.0.2/32 dev lo
      - ip address add 10.2.1.2/24 dev eth1
      - ip link set dev eth1 up
      - ip address add 10.2.2.1/24 dev eth2
      - ip link set dev eth2 up
    r3:
      kind: linux
      image: switchback:latest
      cmd: switchback daemon --config /lab/r3.toml
      binds:
      - .:/lab:ro
      sysctls:
        net.ipv4.ip_forward: '1'
        net.ipv6.conf.all.forwarding: '1'
        net.ipv4.conf.all.rp_filter: '0'
        net.ipv4.conf.default.rp_filter: '0'
        net.ipv6.conf.default.accept_dad: '0'
      exec:
      - ip link set dev lo up
      - ip address add 10.255.0.3/32 dev lo
      - ip address add 10.2.2.2/24 dev eth1
      - ip link set dev eth1 up
      - ip address add 10.2.4.2/24 dev eth2
      - ip link set dev eth2 up
      - ip address add 10.1.2.1/24 dev eth3
      - ip link set dev eth3 up
    r4:
      kind: linux
      image: switchback:latest
      cmd: switchback daemon --config /lab/r4.toml
      binds:
      - .:/lab:ro
      sysctls:
        net.ipv4.ip_forward: '1'
        net.ipv6.conf.all.forwarding: '1'
        net.ipv4.conf.all.rp_filter: '0'
        net.ipv4.conf.default.rp_filter: '0'
        net.ipv6.conf.default.accept_dad: '0'
      exec:
      - ip link set dev lo up
      - ip address add 10.255.0.4/32 dev lo
      - ip address add 10.2.3.2/24 dev eth1
      - ip link set dev eth1 up
      - ip address add 10.2.4.1/24 dev eth2
      - ip link set dev eth2 up
    h1:
      kind: linux
      image: switchback:latest
      cmd: sleep infinity
      sysctls:
        net.ipv4.ip_forward: '0'
        net.ipv6.conf.all.forwarding: '0'
        net.ipv4.conf.all.rp_filter: '0'
        net.ipv4.conf.default.rp_filter: '0'
        net.ipv6.conf.default.accept_dad: '0'
      exec:
      - ip link set dev lo up
      - ip address add 10.1.1.2/24 dev eth1
      - ip link set dev eth1 up
      - ip route replace default via 10.1.1.1
    h2:
      kind: linux
      image: switchback:latest
      cmd: sleep infinity
      sysctls:
        net.ipv4.ip_forward: '0'
        net.ipv6.conf.all.forwarding: '0'
        net.ipv4.conf.all.rp_filter: '0'
        net.ipv4.conf.default.rp_filter: '0'
        net.ipv6.conf.default.accept_dad: '0'
      exec:
      - ip link set dev lo up
      - ip address add 10.1.2.2/24 dev eth1
      - ip link set dev eth1 up
      - ip route replace default via 10.1.2.1
    prometheus:
      kind: linux
      image: prom/prometheus:v2.55.1
      binds:
      - prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - alerts.yml:/etc/prometheus/alerts.yml:ro
      ports:
      - 127.0.0.1:9090:9090
  links:
  - endpoints:
    - r1:eth1
    - r2:eth1
    mtu: 9500
  - endpoints:
    - r2:eth2
    - r3:eth1
    mtu: 9500
  - endpoints:
    - r1:eth2
    - r4:eth1
    mtu: 9500
  - endpoints:
    - r4:eth2
    - r3:eth2
    mtu: 9500
  - endpoints:
    - r1:eth3
    - h1:eth1
    mtu: 1500
  - endpoints:
    - r3:eth3
    - h2:eth1
    mtu: 1500
