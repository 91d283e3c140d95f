# Needs four secrets in .env; docs/operations.md shows how to make them.
x-reflector: &reflector
  build: .
  init: true
  restart: unless-stopped
  stop_grace_period: 20s
  environment: &environment
    DATABASE_URL: postgres://reflector:${POSTGRES_PASSWORD:?set it in .env}@postgres:5432/reflector
    REDIS_URL: redis://:${REDIS_PASSWORD:?set it in .env}@redis:6379/0
    REFLECTOR_SECRET_KEY: ${REFLECTOR_SECRET_KEY:?set it in .env}
    REFLECTOR_ALLOWED_HOSTS: ${REFLECTOR_ALLOWED_HOSTS:-localhost,127.0.0.1}
    REFLECTOR_BEHIND_HTTPS_PROXY: ${REFLECTOR_BEHIND_HTTPS_PROXY:-0}
    REFLECTOR_LOG_FORMAT: json
  depends_on:
    migrate: {condition: service_completed_successfully}
    redis: {condition: service_healthy}
  healthcheck:
    test: [CMD, reflector, ready]
    interval: 30s
    timeout: 20s
    start_period: 60s

services:
  postgres:
    image: postgres:17
    restart: unless-stopped
    shm_size: 256mb
    environment:
      POSTGRES_USER: reflector
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes: [postgres:/var/lib/postgresql/data]
    healthcheck:
      # Over TCP: while the image sets itself up, a passing server answers on the socket.
      test: [CMD, pg_isready, --host, 127.0.0.1, --port, "5432", --username, reflector]
      interval: 2s
      retries: 30

  redis:
    image: redis:7
    restart: unless-stopped
    command:
      [redis-server, --port, "6379", --requirepass, "${REDIS_PASSWORD:?set it in .env}",
       --appendonly, "yes", --appendfsync, everysec, --maxmemory-policy, noeviction]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    volumes: [redis:/data]
    healthcheck:
      test: [CMD, redis-cli, -e, -p, "6379", ping]
      interval: 2s
      retries: 30

  migrate:
    <<: *reflector
    command: [reflector, migrate, --no-input]
    restart: "no"
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck: {disable: true}

  web:
    <<: *reflector
    command: [reflector, up, --only, web, --host, 0.0.0.0, --port, "8000"]
    environment:
      <<: *environment
      REFLECTOR_ADMIN_PASSWORD: ${REFLECTOR_ADMIN_PASSWORD:?set it in .env}
    ports: ["127.0.0.1:8000:8000"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as web; web.urlopen('http://127.0.0.1:8000/healthz')"]
      interval: 5s
      start_period: 60s

  worker:
    <<: *reflector
    command: [reflector, up, --only, worker]
    # It writes every settings snapshot, so its home is the one to keep.
    volumes: [home:/var/lib/reflector]

  poller:
    <<: *reflector
    command: [reflector, up, --only, poller]

  beat:
    <<: *reflector
    command: [reflector, up, --only, beat]

  fix:
    <<: *reflector
    command: [reflector, up, --only, fix]
    # Publish each venue's `listen` port here, and pass the variables that `password_env` names.
    ports: ["127.0.0.1:9880:9880"]
    # Its lists of live orders, and fills that wait for Postgres.
    volumes: [fix:/var/lib/reflector]

volumes:
  postgres:
  redis:
  home:
  fix:
