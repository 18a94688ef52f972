FROM python:3.11-slim

ENV PYTHONUNBUFFERED=1 NUMBA_CACHE_DIR=/var/cache/logdet LOGDET_DATA_DIR=/data

COPY pyproject.toml constraints.txt README.md /src/
COPY app /src/app
RUN pip install --no-cache-dir --constraint /src/constraints.txt '/src[cluster]' \
    && rm -r /src \
    && useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin logdet \
    && install -d -o logdet "$NUMBA_CACHE_DIR" "$LOGDET_DATA_DIR"

USER 10001

# Numba keys its cache on each source file's time stamp, which an image layer may round to the second.
# So this runs in a later layer than the install, and sees the stamps that the container will see.
RUN python -P -c "from app.jobs.warmup import warm_up; warm_up()"

# Nothing else is written to, so the root file system can be read-only. Uploads wait in /tmp, and can be
# too large for one that is held in memory.
VOLUME ["/data", "/tmp", "/var/cache/logdet"]

EXPOSE 8000
# On a processor unlike the builder's, the first start compiles again.
HEALTHCHECK --interval=15s --timeout=5s --start-period=300s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000); c.request('GET', '/readyz'); exit(c.getresponse().status != 200)"]
# The server is process 1: it takes SIGTERM itself, and collects its own children.
CMD ["logdet", "serve", "--host", "0.0.0.0"]
