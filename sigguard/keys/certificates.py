"""Downloading the certificates that PayPal and SNS name. Only a key with `fetch_key` leads here.

The scheme has held the URL to the sender's own addresses, but a stranger still chooses among those.
So the time, the size and the number of downloads are bounded, and so is all that is kept.
"""

import math
import threading
import time
from collections import OrderedDict
from concurrent.futures import Future
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from cryptography.hazmat.primitives.asymmetric import rsa

from sigguard._util.concurrency import once_per_process
from sigguard.errors import SigGuardError
from sigguard.keys.key import Certificate
from sigguard.keys.material import is_weak

if TYPE_CHECKING:
    from httpx import BaseTransport, Response

MOST_BYTES = 64 * 1024
MOST_SECONDS = 3.0
MOST_KEPT = 64
FAILURE_SECONDS = 10
DOWNLOADS_A_MINUTE = 10  # for each host
_TOO_SLOW = "it took too long"

# A certificate, or why there is none. Many wait for one download, so it is no exception.
Outcome = Certificate | str


@dataclass(eq=False)
class _Download:
    url: str
    started_at: float
    outcome: Future[Outcome] = field(default_factory=Future)
    stands_until: float = math.inf  # Until then, it answers for its URL.


class CertificateFetcher:
    """One process's certificates. Get it from `fetcher_for`."""

    def __init__(self, transport: "BaseTransport | None") -> None:
        self._transport = transport
        self._lock = threading.Lock()
        self._kept: OrderedDict[str, Future[Outcome]] = OrderedDict()  # the last used comes last
        self._recent: list[_Download] = []

    def fetch(self, url: str) -> Future[Outcome]:
        """Return a future that is done within `MOST_SECONDS`. No waiter can cancel it."""
        with self._lock:
            if url in self._kept:
                self._kept.move_to_end(url)
                return self._kept[url]
            now = time.monotonic()
            self._recent = [each for each in self._recent if now < each.started_at + 60]
            for each in self._recent:
                if each.url == url and now < each.stands_until:
                    return each.outcome
            download = _Download(url, now)
            download.outcome.set_running_or_notify_cancel()
            hosts = [urlsplit(each.url).netloc for each in self._recent]
            if hosts.count(urlsplit(url).netloc) < DOWNLOADS_A_MINUTE:
                threading.Thread(
                    None, self._watch, "sigguard-fetch", [download], daemon=True
                ).start()
                self._recent.append(download)
            else:
                download.outcome.set_result("its host was asked too often in the last minute")
            return download.outcome

    def kept(self, url: str) -> Outcome | None:
        """Return a certificate that was fetched before. This starts no download."""
        future = self._kept.get(url)
        return future.result() if future else None

    def _watch(self, download: _Download) -> None:
        """Settle a download by its deadline. httpx times neither a DNS lookup nor the whole."""
        results: list[Outcome] = [_TOO_SLOW]
        try:
            worker = threading.Thread(
                None, lambda: results.append(self._get(download)), "sigguard-fetch", daemon=True
            )
            worker.start()
            worker.join(download.started_at + MOST_SECONDS - time.monotonic())
        finally:
            self._settle(download, results[-1])

    def _settle(self, download: _Download, outcome: Outcome) -> None:
        with self._lock:
            download.stands_until = time.monotonic() + FAILURE_SECONDS
            if isinstance(outcome, Certificate):
                self._kept[download.url] = download.outcome
                if len(self._kept) > MOST_KEPT:
                    self._kept.popitem(last=False)
        download.outcome.set_result(outcome)

    def _get(self, download: _Download) -> Outcome:
        """Download and parse one certificate. Nothing that the host wrote gets into a failure."""
        import httpx  # slow to import, and seldom needed

        headers = {"accept-encoding": "identity"}
        try:
            client = httpx.Client(transport=self._transport, headers=headers, timeout=MOST_SECONDS)
            # To close the client would close a user's transport, which other downloads share.
            with (
                nullcontext() if self._transport else client,
                client.stream("GET", download.url) as got,
            ):
                return _read(got, download)
        except Exception as error:
            return f"it failed with {type(error).__name__}"


def _read(answer: "Response", download: _Download) -> Outcome:
    if answer.status_code != 200:
        return f"the answer has the status {answer.status_code}"
    if answer.headers.get("content-encoding", "identity").lower() != "identity":
        return "the answer is compressed"
    data = b""
    for chunk in answer.iter_bytes():
        data += chunk
        if len(data) > MOST_BYTES:
            return "the answer is too large"
        if download.outcome.done():
            return _TOO_SLOW
    return _parse(data)


def _parse(data: bytes) -> Outcome:
    from cryptography import x509  # slow to import, and seldom needed

    try:
        [found] = x509.load_pem_x509_certificates(data)
    except ValueError:
        return "the answer is not one certificate in PEM"
    key = found.public_key()
    names = found.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return Certificate(
        key if isinstance(key, rsa.RSAPublicKey) and not is_weak(key) else None,
        tuple(str(each.value) for each in names),
        found.not_valid_before_utc.timestamp(),
        found.not_valid_after_utc.timestamp(),
    )


def certificate_in(outcome: Outcome, url: str) -> Certificate:
    """Return the certificate, or raise. The request then gets 503, so that it is sent again."""
    if isinstance(outcome, str):
        raise SigGuardError(
            f"The certificate at {url} was not fetched: {outcome}. If this lasts, pin the sender's "
            "certificate as the public_key of a second key with this id."
        )
    return outcome


# This process's one fetcher for a transport. What a test's transport has served is kept apart.
fetcher_for = once_per_process(CertificateFetcher)
