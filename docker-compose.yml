# Two replicas of the FastAPI example, sharing one Redis. See docs/operations.md.
services:
  redis:
    image: redis:7-alpine
    user: redis
    command: ["redis-server", "--appendonly", "yes", "--maxmemory", "256mb", "--maxmemory-policy", "noeviction"]
    volumes:
      - claims:/data
    healthcheck:
      test: ["CMD", "redis-cli", "ping"]
      interval: 2s
      timeout: 2s
      retries: 15

  keys:
    build: .
    user: "10001"
    working_dir: /keys
    command:
      - sh
      - -ec
      - |
        test -f server.private.pem || sigguard keys new --server
        test -s keys.toml || sigguard keys new --scheme xpay --id demo > keys.toml
    volumes:
      - keys:/keys

  app:
    build: .
    user: "10001"
    command: ["uvicorn", "--factory", "examples.fastapi_app:create_monitored_app", "--host", "0.0.0.0", "--port", "8000"]
    environment:
      SIGGUARD_KEYS: /keys/keys.toml
      SIGGUARD_SIGNING_KEY: /keys/server.private.pem
      SIGGUARD_REPLAY_URL: redis://redis:6379/0
      SIGGUARD_READY_PATH: /ready
    volumes:
      - keys:/keys:ro
    ports:
      - "127.0.0.1::8000"  # a free port each: see `docker compose ps`
    healthcheck:
      test: ["CMD", "python", "-c", "import httpx; httpx.get('http://127.0.0.1:8000/ready').raise_for_status()"]
      interval: 5s
      timeout: 5s
      retries: 6
    deploy:
      replicas: 2
    depends_on:
      redis:
        condition: service_healthy
      keys:
        condition: service_completed_successfully

volumes:
  claims:
  keys:
