# There are no default secrets. docs/guides/operator.md shows how to make the three needed.
services:
  equipoise:
    build: .
    init: true
    restart: unless-stopped
    stop_grace_period: 30s
    depends_on:
      migrate:
        condition: service_completed_successfully
    environment:
      # This role cannot change an event or switch off a trigger.
      EQUIPOISE_DATABASE_URL: postgresql://equipoise_service@database:5432/equipoise
      # Apart from the URL, so that a password needs no percent-encoding.
      PGPASSWORD: ${SERVICE_PASSWORD:?set SERVICE_PASSWORD in .env}
      EQUIPOISE_SECRET_KEY: ${EQUIPOISE_SECRET_KEY:?set EQUIPOISE_SECRET_KEY in .env}
      EQUIPOISE_METRICS_TOKEN: ${EQUIPOISE_METRICS_TOKEN:-}
      EQUIPOISE_CLUSTER: ${EQUIPOISE_CLUSTER:-}
      EQUIPOISE_OUTBOUND_HOSTS: ${EQUIPOISE_OUTBOUND_HOSTS:-}
      EQUIPOISE_SMTP_URL: ${EQUIPOISE_SMTP_URL:-}
      EQUIPOISE_MAIL_FROM: ${EQUIPOISE_MAIL_FROM:-}
      EQUIPOISE_PUBLIC_URL: ${EQUIPOISE_PUBLIC_URL:-}
      EQUIPOISE_CA_FILE: ${EQUIPOISE_CA_FILE:-}
      EQUIPOISE_REQUIRE_SECOND_FACTOR: ${EQUIPOISE_REQUIRE_SECOND_FACTOR:-}
      EQUIPOISE_OIDC_ISSUER: ${EQUIPOISE_OIDC_ISSUER:-}
      EQUIPOISE_OIDC_CLIENT_ID: ${EQUIPOISE_OIDC_CLIENT_ID:-}
      EQUIPOISE_OIDC_CLIENT_SECRET: ${EQUIPOISE_OIDC_CLIENT_SECRET:-}
      EQUIPOISE_OIDC_NAME: ${EQUIPOISE_OIDC_NAME:-}
      FORWARDED_ALLOW_IPS: ${FORWARDED_ALLOW_IPS:-127.0.0.1}
    ports:
      - "127.0.0.1:8000:8000"
    volumes:
      - service:/data

  # These two run as the tables' owner before each start, and then end.
  migrate:
    build: .
    command: ["equipoise", "migrate", "--grant-to", "equipoise_service"]
    healthcheck:
      disable: true
    depends_on:
      role:
        condition: service_completed_successfully
    environment:
      EQUIPOISE_DATABASE_URL: postgresql://equipoise@database:5432/equipoise
      PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}
      # For a restore, which only the owner can do.
      EQUIPOISE_SECRET_KEY: ${EQUIPOISE_SECRET_KEY:?set EQUIPOISE_SECRET_KEY in .env}

  role:
    image: postgres:16
    command: ["psql", "--file=/service-role.sql", "postgresql://equipoise@database:5432/equipoise"]
    depends_on:
      database:
        condition: service_healthy
    environment:
      PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}
      SERVICE_PASSWORD: ${SERVICE_PASSWORD:?set SERVICE_PASSWORD in .env}
    volumes:
      - ./deploy/service-role.sql:/service-role.sql:ro

  database:
    image: postgres:16
    restart: unless-stopped
    # The details of an error can quote a row, and logs must hold no covariates or arms.
    command: ["postgres", "-c", "log_error_verbosity=terse", "-c", "log_min_error_statement=panic"]
    environment:
      POSTGRES_USER: equipoise
      POSTGRES_DB: equipoise
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}
    healthcheck:
      # Over TCP: during its first start the image runs a temporary server on the socket alone.
      test: ["CMD", "pg_isready", "--host=127.0.0.1", "--username=equipoise"]
      interval: 5s
      retries: 24
    volumes:
      - database:/var/lib/postgresql/data

volumes:
  service:
  database:
