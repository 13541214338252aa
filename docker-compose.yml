# There are no default secrets. docs/running.md shows how to make the two that are needed.
services:
  equipoise:
    build: .
    init: true
    restart: unless-stopped
    stop_grace_period: 30s
    depends_on:
      database:
        condition: service_healthy
    environment:
      EQUIPOISE_DATABASE_URL: postgresql://equipoise@database:5432/equipoise
      # Apart from the URL, so that a password needs no percent-encoding.
      PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}
      EQUIPOISE_SECRET_KEY: ${EQUIPOISE_SECRET_KEY:?set EQUIPOISE_SECRET_KEY in .env}
    ports:
      - "127.0.0.1:8000:8000"
    volumes:
      - service:/data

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
