FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY app app
COPY equipoise equipoise
COPY migrations migrations
COPY docs docs
COPY examples examples
RUN python -m venv /opt/equipoise \
 && /opt/equipoise/bin/pip install --no-cache-dir --constraint constraints.txt ".[dask]"

FROM python:3.12-slim
COPY --from=build /opt/equipoise /opt/equipoise
RUN useradd --system --uid 10001 --create-home equipoise \
 && install --directory --owner equipoise --mode 0700 /data
ENV PATH=/opt/equipoise/bin:$PATH EQUIPOISE_DATA_DIR=/data PYTHONUNBUFFERED=1
USER 10001
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s \
  CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000, timeout=8); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
CMD ["equipoise", "serve", "--host", "0.0.0.0", "--port", "8000"]
