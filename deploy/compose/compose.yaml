# agewatch with Mosquitto, InfluxDB and Grafana. There are no default passwords: run ./passwords.sh first.
# Ports are on loopback until PUBLISH_ON names another address.
services:
  agewatch:
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    restart: unless-stopped
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    environment:
      AGEWATCH_HTTP__LISTEN: 0.0.0.0:8470
      AGEWATCH_HTTP__PASSWORD: ${PAGE_PASSWORD:?run ./passwords.sh}
      AGEWATCH_INFLUXDB__PASSWORD: ${INFLUXDB_WRITE_PASSWORD:?run ./passwords.sh}
      AGEWATCH_SOURCES__0__PASSWORD: ${MQTT_AGEWATCH_PASSWORD:?run ./passwords.sh}
    ports: ["${PUBLISH_ON:-127.0.0.1}:8470:8470"]
    volumes:
      - ./site:/etc/agewatch:ro
      - agewatch:/var/lib/agewatch
    # devices: ["/dev/ttyUSB0:/dev/ttyUSB0"]
    depends_on: [mosquitto, influxdb]

  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    environment:
      AGEWATCH_PASSWORD: ${MQTT_AGEWATCH_PASSWORD:?run ./passwords.sh}
      SENSOR_PASSWORD: ${MQTT_SENSOR_PASSWORD:?run ./passwords.sh}
    command:
      - sh
      - -ec
      - |
        umask 077
        printf 'agewatch:%s\nsensor:%s\n' "$$AGEWATCH_PASSWORD" "$$SENSOR_PASSWORD" >/mosquitto/users
        mosquitto_passwd -U /mosquitto/users
        chown mosquitto:mosquitto /mosquitto/users
        exec mosquitto -c /etc/mosquitto/mosquitto.conf
    ports: ["${PUBLISH_ON:-127.0.0.1}:1883:1883"]
    volumes:
      - ./mosquitto.conf:/etc/mosquitto/mosquitto.conf:ro
      - ../mosquitto:/etc/mosquitto/conf.d:ro
      - mosquitto:/mosquitto/data

  influxdb:
    image: influxdb:1.12.4
    restart: unless-stopped
    environment:
      INFLUXDB_REPORTING_DISABLED: "true"
      INFLUXDB_HTTP_AUTH_ENABLED: "true"
      INFLUXDB_HTTP_LOG_ENABLED: "false"
      INFLUXDB_DB: agewatch
      INFLUXDB_ADMIN_USER: admin
      INFLUXDB_ADMIN_PASSWORD: ${INFLUXDB_ADMIN_PASSWORD:?run ./passwords.sh}
      INFLUXDB_USER: agewatch
      INFLUXDB_USER_PASSWORD: ${INFLUXDB_WRITE_PASSWORD:?run ./passwords.sh}
      INFLUXDB_READ_USER: grafana
      INFLUXDB_READ_USER_PASSWORD: ${INFLUXDB_READ_PASSWORD:?run ./passwords.sh}
    volumes:
      - influxdb:/var/lib/influxdb

  grafana:
    image: grafana/grafana:12.0.0
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?run ./passwords.sh}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      INFLUXDB_URL: http://influxdb:8086
      INFLUXDB_READ_PASSWORD: ${INFLUXDB_READ_PASSWORD:?run ./passwords.sh}
    ports: ["${PUBLISH_ON:-127.0.0.1}:3000:3000"]
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/etc/grafana/agewatch:ro
      - grafana:/var/lib/grafana
    depends_on: [influxdb]

volumes:
  agewatch: {}
  mosquitto: {}
  influxdb: {}
  grafana: {}
