# Runs Kafka, generated traffic, a sampler, its web page, Prometheus and Grafana on one machine:
#   docker compose -f deploy/compose/compose.yaml up --build
# Grafana is then at http://localhost:3000, and the samples at http://localhost:8080 (the token is "demo").
# Every port is published on loopback only, and no data is kept after `docker compose down`.
name: kreservoir

services:
  kafka:
    image: apache/kafka:4.1.0
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INSIDE://:29092,CONTROLLER://localhost:29093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INSIDE://kafka:29092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:29093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"

  # This service retries until the broker is up, and creates the input topic.
  topic:
    image: apache/kafka:4.1.0
    command: >-
      /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:29092 --create --if-not-exists
      --topic orders --partitions 4 --config retention.ms=3600000
    restart: on-failure
    depends_on: [kafka]

  traffic:
    build: ../..
    entrypoint: [python, /traffic.py, "kafka:29092", orders]
    init: true
    volumes: ["./traffic.py:/traffic.py:ro"]
    depends_on:
      topic: {condition: service_completed_successfully}

  sampler:
    build: ../..
    ports: ["127.0.0.1:9464:9464"]
    environment:
      KRESERVOIR_BOOTSTRAP_SERVER: kafka:29092
      KRESERVOIR_TOPIC: orders
      KRESERVOIR_NAME: orders-sampler
      KRESERVOIR_INTERVAL: 5s
      KRESERVOIR_TOP_KEYS: "10"
    restart: on-failure
    stop_grace_period: 60s
    depends_on:
      topic: {condition: service_completed_successfully}

  serve:
    build: ../..
    command: [serve]
    ports: ["127.0.0.1:8080:8080"]
    environment:
      KRESERVOIR_BOOTSTRAP_SERVER: kafka:29092
      KRESERVOIR_NAME: orders-sampler
      KRESERVOIR_LISTEN: 0.0.0.0:8080
      KRESERVOIR_ALLOW_HOST: serve
      # A weak token will do, because the traffic is made up. Prometheus has the same token in its prometheus.yml.
      KRESERVOIR_WEB_TOKEN: demo
      KRESERVOIR_GAUGE: '["order_value=mean value:total", "errors=share where value:status>=500"]'
      KRESERVOIR_TOP_KEYS: "10"
    restart: on-failure
    depends_on: [sampler]

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["../prometheus:/etc/prometheus:ro"]

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/kreservoir.json
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/kreservoir.yaml:ro
      - ../helm/kreservoir/dashboards:/etc/grafana/dashboards:ro
    depends_on: [prometheus]
