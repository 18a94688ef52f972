x-common: &common
  image: logdet
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

# Dask runs whatever it is sent, so its ports are never published.
x-dask: &dask
  <<: *common
  profiles: [cluster]
  depends_on: [logdet]
  healthcheck: {disable: true}

services:
  logdet:
    <<: *common
    build: .
    # On loopback alone. Set LOGDET_API_KEYS before publishing it further.
    ports: ["127.0.0.1:8000:8000"]
    environment:
      LOGDET_API_KEYS: ${LOGDET_API_KEYS:-}
      LOGDET_CORS_ORIGINS: ${LOGDET_CORS_ORIGINS:-}
      LOGDET_DASK_SCHEDULER: ${LOGDET_DASK_SCHEDULER:-}
      LOGDET_WORKERS: ${LOGDET_WORKERS:-}
    volumes: ["data:/data"]

  scheduler:
    <<: *dask
    command: [dask, scheduler, --no-dashboard]

  worker:
    <<: *dask
    command: [dask, worker, "tcp://scheduler:8786", --no-dashboard]
    deploy: {replicas: 2}

volumes:
  data:
