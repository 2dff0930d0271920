# wattloop with a simulated inverter, InfluxDB 2 and Grafana. docs/grafana.md says how to make
# the secrets in .env, and how to use a real inverter.
name: wattloop

services:
  simulator:
    build: ..
    command: [simulate, --profile, wattsonic-ems, --also, eastron-sdm630@1, --tcp, "0.0.0.0:5020"]
    restart: unless-stopped

  wattloop:
    build: ..
    command: [run, -c, /etc/wattloop/wattloop.toml]
    restart: unless-stopped
    # Time to give the inverter its owner's settings back.
    stop_grace_period: 1m
    environment:
      INFLUX_TOKEN: ${INFLUX_TOKEN:?put it in .env, as docs/grafana.md shows}
    ports:
      - 127.0.0.1:8470:8470
    volumes:
      - ./simulated.toml:/etc/wattloop/wattloop.toml:ro
      - wattloop:/var/lib/wattloop

  influxdb:
    image: influxdb:2.7
    restart: unless-stopped
    environment:
      DOCKER_INFLUXDB_INIT_MODE: setup
      DOCKER_INFLUXDB_INIT_ORG: wattloop
      DOCKER_INFLUXDB_INIT_BUCKET: wattloop
      DOCKER_INFLUXDB_INIT_USERNAME: admin
      DOCKER_INFLUXDB_INIT_PASSWORD: ${INFLUX_PASSWORD:?put it in .env, as docs/grafana.md shows}
      DOCKER_INFLUXDB_INIT_ADMIN_TOKEN: ${INFLUX_TOKEN:?}
      INFLUXD_REPORTING_DISABLED: "true"
    ports:
      - 127.0.0.1:8086:8086
    volumes:
      - influxdb:/var/lib/influxdb2
      - influxdb-config:/etc/influxdb2

  grafana:
    image: grafana/grafana:12.3.0
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?put it in .env, as docs/grafana.md shows}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/wattloop/overview.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      INFLUX_URL: http://influxdb:8086
      INFLUX_DATABASE: wattloop
      INFLUX_TOKEN: ${INFLUX_TOKEN:?}
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - ./provisioning:/etc/grafana/provisioning:ro
      - ./dashboards:/etc/grafana/wattloop:ro
      - grafana:/var/lib/grafana

volumes:
  wattloop:
  influxdb:
  influxdb-config:
  grafana:
