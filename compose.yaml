services:
  logdet:
    build: .
    image: logdet
    # On loopback alone. Set LOGDET_API_KEYS before publishing it further.
    ports: ["127.0.0.1:8000:8000"]
    environment:
      LOGDET_API_KEYS: ${LOGDET_API_KEYS:-}
      LOGDET_CORS_ORIGINS: ${LOGDET_CORS_ORIGINS:-}
      LOGDET_WORKERS: ${LOGDET_WORKERS:-}
    volumes: ["data:/data"]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

volumes:
  data:
