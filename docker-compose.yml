# Three primaries and three replicas: `docker compose up`, then `redis-cli -c -p 7000`.
#
# Nodes redirect clients to each other's addresses, so those are fixed: containers on this network
# can reach them, and so can a Linux host. With Docker Desktop the host cannot, and its clients need
# EVENKEEL_ANNOUNCE=127.0.0.1. See docs/running.md.

x-evenkeel: &evenkeel
  build:
    context: .
    args: [EVENKEEL_BUILDER, EVENKEEL_BASE]

x-node: &node
  <<: *evenkeel
  restart: unless-stopped
  # Time to hand over to a replica and to save.
  stop_grace_period: 60s
  # Clients arrive over the network below, not over the container's loopback. The six nodes share the
  # machine's memory, so each takes a sixth of the default limit.
  entrypoint:
    - bash
    - -c
    - >-
      announce='${EVENKEEL_ANNOUNCE:-}';
      export EVENKEEL_MEMORY_SHARE=6;
      exec evenkeel --port $$PORT --protected-mode no --appendonly yes
      $${announce:+--cluster-announce-hostname $$announce --cluster-preferred-endpoint-type hostname}
  healthcheck:
    test:
      - CMD
      - bash
      - -c
      - exec 3<>/dev/tcp/127.0.0.1/$$PORT && printf 'CLUSTER INFO\nQUIT\n' >&3 && grep cluster_state:ok <&3
    interval: 2s
    timeout: 2s
    start_period: 60s

services:
  node1:
    <<: *node
    environment: {PORT: 7000}
    ports: ["${EVENKEEL_PUBLISH:-127.0.0.1}:7000:7000"]
    volumes: ["node1:/data"]
    networks: {default: {ipv4_address: "${EVENKEEL_SUBNET:-10.213.70}.201"}}

  node2:
    <<: *node
    environment: {PORT: 7001}
    ports: ["${EVENKEEL_PUBLISH:-127.0.0.1}:7001:7001"]
    volumes: ["node2:/data"]
    networks: {default: {ipv4_address: "${EVENKEEL_SUBNET:-10.213.70}.202"}}

  node3:
    <<: *node
    environment: {PORT: 7002}
    ports: ["${EVENKEEL_PUBLISH:-127.0.0.1}:7002:7002"]
    volumes: ["node3:/data"]
    networks: {default: {ipv4_address: "${EVENKEEL_SUBNET:-10.213.70}.203"}}

  node4:
    <<: *node
    environment: {PORT: 7003}
    ports: ["${EVENKEEL_PUBLISH:-127.0.0.1}:7003:7003"]
    volumes: ["node4:/data"]
    networks: {default: {ipv4_address: "${EVENKEEL_SUBNET:-10.213.70}.204"}}

  node5:
    <<: *node
    environment: {PORT: 7004}
    ports: ["${EVENKEEL_PUBLISH:-127.0.0.1}:7004:7004"]
    volumes: ["node5:/data"]
    networks: {default: {ipv4_address: "${EVENKEEL_SUBNET:-10.213.70}.205"}}

  node6:
    <<: *node
    environment: {PORT: 7005}
    ports: ["${EVENKEEL_PUBLISH:-127.0.0.1}:7005:7005"]
    volumes: ["node6:/data"]
    networks: {default: {ipv4_address: "${EVENKEEL_SUBNET:-10.213.70}.206"}}

  # Forms the cluster on the first start. It then idles, because `docker compose up --wait` counts
  # a container that has ended as a failure.
  create:
    <<: *evenkeel
    init: true
    # In place of the image's unnamed volume, which each `down` would leave behind.
    tmpfs: [/data]
    depends_on: [node1, node2, node3, node4, node5, node6]
    entrypoint:
      - bash
      - -c
      - >-
        evenkeel create --yes --replicas 1 node1:7000 node2:7001 node3:7002 node4:7003 node5:7004 node6:7005
        && exec sleep infinity

  # In a container it cannot listen on loopback, and so needs a password: `docker compose logs dashboard`.
  dashboard:
    <<: *evenkeel
    init: true
    restart: unless-stopped
    tmpfs: [/data]
    depends_on: [node1]
    environment: {EVENKEEL_DASHBOARD_PASSWORD: "${EVENKEEL_DASHBOARD_PASSWORD:-}"}
    ports: ["127.0.0.1:${EVENKEEL_DASHBOARD_PORT:-7380}:7380"]
    entrypoint:
      - bash
      - -c
      - >-
        echo 'Open http://127.0.0.1:${EVENKEEL_DASHBOARD_PORT:-7380}/ and log in with any user name.';
        if [ -z "$$EVENKEEL_DASHBOARD_PASSWORD" ]; then
        export EVENKEEL_DASHBOARD_PASSWORD=$$SRANDOM$$SRANDOM$$SRANDOM;
        echo "Password: $$EVENKEEL_DASHBOARD_PASSWORD"; fi;
        exec evenkeel dashboard node1:7000 --listen 0.0.0.0:7380

  # `docker compose --profile demo run --rm --service-ports demo`. Its nodes are its own.
  demo:
    <<: *evenkeel
    profiles: [demo]
    command: [demo, --listen, "0.0.0.0:${EVENKEEL_DEMO_PORT:-7381}"]
    ports: ["127.0.0.1:${EVENKEEL_DEMO_PORT:-7381}:${EVENKEEL_DEMO_PORT:-7381}"]
    tmpfs: [/data, /tmp]

volumes: {node1: {}, node2: {}, node3: {}, node4: {}, node5: {}, node6: {}}

networks:
  default:
    ipam:
      config: [{subnet: "${EVENKEEL_SUBNET:-10.213.70}.0/24"}]
