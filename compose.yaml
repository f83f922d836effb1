# Telos on Postgres. docs/install.md says how to start it.
services:
  telos:
    build: .
    restart: unless-stopped
    depends_on:
      postgres:
        condition: service_healthy
    environment:
      TELOS_DB: postgres://telos@postgres/telos?sslmode=disable
      # Apart from the URL, where some characters would need escaping.
      PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}
      TELOS_ADMIN_TOKEN: ${TELOS_ADMIN_TOKEN:?set TELOS_ADMIN_TOKEN in .env}
      TELOS_ALLOW_ANONYMOUS: ${TELOS_ALLOW_ANONYMOUS:-false}
    ports:
      - 127.0.0.1:1883:1883
      - 127.0.0.1:8080:8080
    volumes:
      - telos:/data
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true
    stop_grace_period: 30s
    healthcheck:
      test: [CMD, /usr/bin/telos, health]
      interval: 10s
      timeout: 10s
      start_period: 5m

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: telos
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}
    healthcheck:
      # Over TCP, because a first start answers on the socket before it is ready.
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, telos]
      interval: 2s
      retries: 30
    volumes:
      - postgres:/var/lib/postgresql/data

volumes:
  telos:
  postgres:
