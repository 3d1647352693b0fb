FROM python:3.13-slim
WORKDIR /app
COPY pyproject.toml README.md LICENSE ./
COPY sigguard sigguard
RUN pip install --no-cache-dir ".[metrics]" fastapi uvicorn \
    && useradd --uid 10001 app \
    && install -d -o app -m 700 /keys
COPY examples examples
USER 10001
