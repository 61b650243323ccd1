# A cluster of three masters and three replicas on one host. Node N has the host's port 700N, and
# 1700N for the bus. From this folder:
#
#   export SHOAL_HOST=192.0.2.10 SHOAL_PASSWORD=a-long-random-password
#   docker compose up --detach
#   REDISCLI_AUTH=$SHOAL_PASSWORD redis-cli --cluster create $SHOAL_HOST:700{1..6} \
#       --cluster-replicas 1
#
# SHOAL_HOST is an address of the host that both the clients and the containers can reach, so not
# 127.0.0.1. The bus takes no password: keep its ports from networks that you do not trust.

x-node: &node
  image: shoal
  build:
    context: ..
    dockerfile: etc/Containerfile
  restart: unless-stopped
  # Each node's `command` is added to this.
  entrypoint:
    - shoal-server
    - --cluster-enabled=yes
    - --cluster-announce-ip=${SHOAL_HOST:?set it to an address of this host}
    - --requirepass=${SHOAL_PASSWORD:?set it to a password}
    - --masterauth=${SHOAL_PASSWORD}
    - --appendonly=yes
    - --shards=2

services:
  node1:
    <<: *node
    command: [--cluster-announce-port=7001, --cluster-announce-bus-port=17001]
    ports: ["${SHOAL_HOST}:7001:6379", "${SHOAL_HOST}:17001:16379"]
    volumes: ["node1:/data"]
  node2:
    <<: *node
    command: [--cluster-announce-port=7002, --cluster-announce-bus-port=17002]
    ports: ["${SHOAL_HOST}:7002:6379", "${SHOAL_HOST}:17002:16379"]
    volumes: ["node2:/data"]
  node3:
    <<: *node
    command: [--cluster-announce-port=7003, --cluster-announce-bus-port=17003]
    ports: ["${SHOAL_HOST}:7003:6379", "${SHOAL_HOST}:17003:16379"]
    volumes: ["node3:/data"]
  node4:
    <<: *node
    command: [--cluster-announce-port=7004, --cluster-announce-bus-port=17004]
    ports: ["${SHOAL_HOST}:7004:6379", "${SHOAL_HOST}:17004:16379"]
    volumes: ["node4:/data"]
  node5:
    <<: *node
    command: [--cluster-announce-port=7005, --cluster-announce-bus-port=17005]
    ports: ["${SHOAL_HOST}:7005:6379", "${SHOAL_HOST}:17005:16379"]
    volumes: ["node5:/data"]
  node6:
    <<: *node
    command: [--cluster-announce-port=7006, --cluster-announce-bus-port=17006]
    ports: ["${SHOAL_HOST}:7006:6379", "${SHOAL_HOST}:17006:16379"]
    volumes: ["node6:/data"]

volumes:
  node1:
  node2:
  node3:
  node4:
  node5:
  node6:
