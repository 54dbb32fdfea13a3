# PostgreSQL, the API and a fit worker. docs/deployment.md says how to make the two secrets.
name: stackscore

x-image: &image
  build: .
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-registry: &registry
  <<: *image
  # Any other STACKSCORE_ setting may go in .env.
  env_file:
    - path: .env
      required: false
  depends_on:
    db:
      condition: service_healthy
  # Longer than the 30 seconds that requests in flight are given.
  stop_grace_period: 45s

x-database: &database
  STACKSCORE_DATABASE_URL: postgresql://stackscore@db/stackscore
  # Kept out of the URL, where some characters would need escaping.
  PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}

services:
  db:
    image: postgres:17
    restart: unless-stopped
    shm_size: 256mb
    environment:
      POSTGRES_USER: stackscore
      POSTGRES_DB: stackscore
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}
    volumes:
      - database:/var/lib/postgresql/data
    networks: [database]
    healthcheck:
      # Over TCP, since the server that sets up a new database listens on its socket alone.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, stackscore]
      interval: 5s
      retries: 24

  api:
    <<: *registry
    command: [stackscore, serve, --host, 0.0.0.0, --port, "8000", --workers, "${API_WORKERS:-2}", --no-worker]
    environment:
      <<: *database
      STACKSCORE_ADMIN_TOKEN: ${STACKSCORE_ADMIN_TOKEN:?set STACKSCORE_ADMIN_TOKEN in .env}
    ports:
      # On loopback, for a proxy that adds TLS.
      - 127.0.0.1:${API_PORT:-8000}:8000
    networks: [default, database]

  worker:
    <<: *registry
    command: [stackscore, worker]
    environment:
      <<: *database
      STACKSCORE_ADMIN_TOKEN: ""
      STACKSCORE_DASK_SCHEDULER: ${STACKSCORE_DASK_SCHEDULER:-}
    networks: [default, database, dask]
    healthcheck:
      disable: true

  # Dask runs any code it is sent, and is sent patients' rows, so it has no port and no way to the database.
  dask-scheduler:
    <<: *image
    profiles: [dask]
    command: [dask, scheduler, --port, "8786", --no-dashboard]
    networks: [dask]
    healthcheck:
      disable: true

  dask-worker:
    <<: *image
    profiles: [dask]
    command: [dask, worker, "tcp://dask-scheduler:8786", --nthreads, "1", --no-dashboard]
    depends_on: [dask-scheduler]
    deploy:
      replicas: ${DASK_WORKERS:-2}
    networks: [dask]
    healthcheck:
      disable: true

networks:
  database:
    internal: true
  dask:
    internal: true

volumes:
  database:
