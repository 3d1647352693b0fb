"""The parts of `sigguard.asgi` and `sigguard.wsgi`. They move bytes and decide nothing."""
