# A broker, the daemon, its web page and the virtual engine. See docs/operation.md.
# CAN frames travel as UDP multicast between the containers, and the broker listens on this
# computer's 127.0.0.1:1883. A computer that is short of CPU aborts runs.
#
# This file is valid against the Compose schema, but has never been started. The image has been
# built with buildah on a Debian 12 base that has Python, without entrypoint.sh and the page, and
# identifies the virtual engine. Those two and mosquitto.conf are tested outside a container.

x-mixid: &mixid
  build:
    context: ..
    dockerfile: docker/Dockerfile
  init: true
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  broker:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    # The broker asks for no password, so its port is open to this computer only.
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro

  daemon:
    <<: *mixid
    depends_on: [broker]
    # Time to store a run, and then to release the ECU.
    stop_grace_period: 45s
    volumes:
      - ./mixid.toml:/etc/mixid/mixid.toml:ro
      - state:/var/lib/mixid
      - cache:/var/cache/mixid

  # MIXID_WEB_PASSWORD=... docker compose --profile web up, then http://127.0.0.1:8150/.
  # Its Abort goes through the broker, as it does not share the daemon's network namespace.
  web:
    <<: *mixid
    profiles: [web]
    command: [serve, --config, mixid.toml]
    environment: [MIXID_WEB_PASSWORD]
    ports: ["127.0.0.1:8150:8150"]
    cpu_shares: 256
    volumes:
      - ./mixid.toml:/etc/mixid/mixid.toml:ro
      - state:/var/lib/mixid
      - cache:/var/cache/mixid

  engine:
    <<: *mixid
    command: [sim, --config, mixid.toml]
    volumes:
      - ./mixid.toml:/etc/mixid/mixid.toml:ro

volumes:
  state:
  cache:
