# On top of docker-compose.yml: a replica of Redis, and three Sentinels that promote it.
#
#     docker compose -f docker-compose.yml -f docker-compose.sentinel.yml up --build --detach
#
# Addresses are fixed, since Sentinel handles a name badly once its container has stopped.
x-on-sentinels: &on-sentinels
  environment:
    REDIS_URL: redis+sentinel://:${REDIS_PASSWORD:?set it in .env}@sentinel-1:26379,sentinel-2:26380,sentinel-3:26381/reflector

x-sentinel: &sentinel
  image: redis:7
  restart: unless-stopped
  # Sentinel keeps what it learns in its own file, so that is written only once.
  command:
    - sh
    - -c
    - |
      test -f sentinel.conf || cat > sentinel.conf <<END
      port $$PORT
      requirepass $$REDISCLI_AUTH
      sentinel monitor reflector 172.29.0.10 6379 2
      sentinel auth-pass reflector $$REDISCLI_AUTH
      sentinel down-after-milliseconds reflector 2000
      sentinel failover-timeout reflector 5000
      END
      exec redis-server ./sentinel.conf --sentinel "$$@"
    - sentinel
  depends_on:
    redis: {condition: service_healthy}

services:
  redis:
    command:
      [redis-server, --port, "6379", --requirepass, "${REDIS_PASSWORD:?set it in .env}",
       --masterauth, "${REDIS_PASSWORD:?set it in .env}",
       --appendonly, "yes", --appendfsync, everysec, --maxmemory-policy, noeviction]
    networks: {default: {ipv4_address: 172.29.0.10}}

  replica:
    image: redis:7
    restart: unless-stopped
    # It keeps its role in a file too, or it would come back as a replica after it has taken over.
    command:
      - sh
      - -c
      - |
        test -f redis.conf || cat > redis.conf <<END
        port 6380
        replicaof 172.29.0.10 6379
        requirepass $$REDISCLI_AUTH
        masterauth $$REDISCLI_AUTH
        appendonly yes
        maxmemory-policy noeviction
        END
        exec redis-server ./redis.conf "$$@"
      - replica
    environment: {REDISCLI_AUTH: "${REDIS_PASSWORD:?set it in .env}"}
    volumes: [replica:/data]
    networks: {default: {ipv4_address: 172.29.0.11}}

  sentinel-1:
    <<: *sentinel
    environment: {PORT: "26379", REDISCLI_AUTH: "${REDIS_PASSWORD:?set it in .env}"}
    volumes: [sentinel-1:/data]
    networks: {default: {ipv4_address: 172.29.0.21}}
  sentinel-2:
    <<: *sentinel
    environment: {PORT: "26380", REDISCLI_AUTH: "${REDIS_PASSWORD:?set it in .env}"}
    volumes: [sentinel-2:/data]
    networks: {default: {ipv4_address: 172.29.0.22}}
  sentinel-3:
    <<: *sentinel
    environment: {PORT: "26381", REDISCLI_AUTH: "${REDIS_PASSWORD:?set it in .env}"}
    volumes: [sentinel-3:/data]
    networks: {default: {ipv4_address: 172.29.0.23}}

  migrate: *on-sentinels
  web: *on-sentinels
  worker: *on-sentinels
  poller: *on-sentinels
  beat: *on-sentinels
  fix: *on-sentinels

networks:
  default:
    ipam:
      config: [{subnet: 172.29.0.0/24, ip_range: 172.29.0.128/25}]

volumes:
  replica:
  sentinel-1:
  sentinel-2:
  sentinel-3:
