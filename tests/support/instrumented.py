"""Prints what OpenTelemetry, Sentry and Prometheus record of one app, with and without sigguard.

They patch their frameworks for good, so this runs as a process of its own:
python -m tests.support.instrumented FRAMEWORK
"""

import json
import logging
import sys

import sentry_sdk
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import SpanKind
from prometheus_client import CollectorRegistry
from sentry_sdk.transport import Transport

from sigguard.testing import Partner, make_settings
from tests.support.gate import raw

ACME = Partner("xpay", "acme")


class Kept(Transport):
    """Takes the place of Sentry's own, so nothing is sent anywhere."""

    spans = []  # noqa: RUF012

    def capture_envelope(self, envelope):
        for item in envelope.items:
            if item.type == "span":
                self.spans.extend(each for each in item.payload.json["items"] if each["is_segment"])


class Recorders:
    def __init__(self):
        self.spans, self.reader, tracer = (
            InMemorySpanExporter(),
            InMemoryMetricReader(),
            TracerProvider(),
        )
        tracer.add_span_processor(SimpleSpanProcessor(self.spans))
        self.providers = {"tracer_provider": tracer, "meter_provider": MeterProvider([self.reader])}
        self.registry = CollectorRegistry()
        Kept.spans.clear()

    def findings(self):
        sentry_sdk.flush()
        spans = [s for s in self.spans.get_finished_spans() if s.kind is SpanKind.SERVER]
        resources = getattr(self.reader.get_metrics_data(), "resource_metrics", ())
        metrics = [m for r in resources for scope in r.scope_metrics for m in scope.metrics]
        durations = [
            p for m in metrics if m.name == "http.server.duration" for p in m.data.data_points
        ]
        samples = [s for family in self.registry.collect() for s in family.samples]
        return {
            "spans": [
                [s.attributes.get(f"http.{n}") for n in ("route", "status_code")] for s in spans
            ],
            "durations": [
                [p.attributes.get(f"http.{n}") for n in ("target", "status_code")]
                for p in durations
            ],
            "sentry": [[s["name"], s["status"]] for s in Kept.spans],
            "prometheus": [
                [s.name, s.labels]
                for s in samples
                if s.name.endswith(("_count", "_total")) and s.value
            ],
        }


def fastapi_app(recorders, order, status):
    from fastapi import FastAPI, Response
    from opentelemetry.instrumentation.fastapi import FastAPIInstrumentor
    from prometheus_fastapi_instrumentator import Instrumentator

    from sigguard.asgi import SigGuardMiddleware
    from sigguard.integrations.fastapi import SigGuard

    app = FastAPI()
    app.post("/orders/{n}")(lambda n: Response(status_code=status))
    for step in order:
        if step == "guard":
            SigGuard(app, make_settings(ACME))
        elif step == "plain":
            app.add_middleware(SigGuardMiddleware, settings=make_settings(ACME))
        else:
            FastAPIInstrumentor.instrument_app(app, **recorders.providers)
            Instrumentator(registry=recorders.registry).instrument(app)
    return app


def flask_app(recorders, order, status):
    from flask import Flask
    from opentelemetry.instrumentation.flask import FlaskInstrumentor
    from prometheus_flask_exporter import PrometheusMetrics

    from sigguard.integrations.flask import SigGuard
    from sigguard.wsgi import SigGuardMiddleware

    app = Flask(__name__)
    app.post("/orders/<n>")(lambda n: ("", status))
    for step in order:
        if step == "guard":
            SigGuard(app, make_settings(ACME))
        elif step == "plain":
            app.wsgi_app = SigGuardMiddleware(app.wsgi_app, make_settings(ACME))
        else:
            FlaskInstrumentor().instrument_app(app, **recorders.providers)
            PrometheusMetrics(app, registry=recorders.registry, group_by="url_rule")
    return app


def django_app(recorders, order, status):
    from django.conf import settings
    from django.core.handlers.wsgi import WSGIHandler
    from django.http import HttpResponse
    from django.urls import path
    from opentelemetry.instrumentation.django import DjangoInstrumentor

    from sigguard.wsgi import SigGuardMiddleware
    from tests.support.integrations import OURS, django_site

    patterns = [path("orders/<n>", lambda request, n: HttpResponse(status=status))]
    django_site(patterns, make_settings(ACME), []).enable()
    for step in order:
        if step == "guard":
            settings.MIDDLEWARE.insert(0, OURS)
        elif step == "instrument":
            DjangoInstrumentor().uninstrument()
            DjangoInstrumentor().instrument(**recorders.providers)
    return (
        SigGuardMiddleware(WSGIHandler(), make_settings(ACME))
        if "plain" in order
        else WSGIHandler()
    )


def main(framework, orders):
    from tests.support.integrations import call

    logging.disable()
    sentry_sdk.init("http://key@127.0.0.1:9/1", transport=Kept, traces_sample_rate=1)
    found = {}
    for order in orders:
        for status in (502, 401):
            recorders = Recorders()
            app = globals()[f"{framework}_app"](recorders, order.split(), status)
            # With no guard, the view answers 401 in its place.
            request = ACME.sign("POST", "/orders/7") if status == 502 else raw("POST", "/orders/7")
            assert call(app, request).status == status
            found[f"{order}: {status}"] = recorders.findings()
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
