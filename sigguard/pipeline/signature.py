"""Finding the key and the reading under which a signature holds.

The work is a product: keys, times readings, times signatures, times the body's size. A stranger
chooses most of those, so the search as a whole is bounded, and not only each factor.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from time import perf_counter, thread_time

from cryptography.hazmat.primitives.asymmetric import rsa

from sigguard.errors import Refused
from sigguard.keys.algorithms import ALGORITHMS, Rsa, open_rsa_signature
from sigguard.keys.key import Key
from sigguard.messages.http import Request
from sigguard.messages.limits import check_text_size, is_heavy, search_seconds, size_of
from sigguard.pipeline.ports import CheckingPorts
from sigguard.pipeline.results import Candidate, Signed, Trace
from sigguard.schemes.base import Event, Reading, Scheme

# For so long a search may hold an event loop. Then it moves to a thread.
_SECONDS_IN_PLACE = 0.003
_NO_EVENT = Event()
# Opening a signature under every key would double the cost of refusing it.
_KEYS_OPENED_FOR_THE_LOG = 8


async def verify_signature(
    scheme: Scheme,
    request: Request,
    candidates: list[Candidate],
    ports: CheckingPorts,
    trace: Trace,
) -> Signed:
    tries = _tries(scheme, request, candidates, trace)
    signed = None if is_heavy(request) else _first(tries, perf_counter, _SECONDS_IN_PLACE)
    if signed is None:
        search = partial(_first, tries, thread_time, search_seconds(request))
        signed = await ports.compute(search, size_of(request))
    if signed is None:
        trace.note = (
            f"No key had verified it when the time for trying {len(candidates)} ran out. Give "
            "keys routes of their own, or raise SIGGUARD_MAX_BODY."
        )
        raise _too_costly()
    return signed


def other_signatures(
    signed: Signed, candidates: Sequence[Candidate]
) -> list[tuple[Candidate, bytes]]:
    """Return those of the candidates that have also signed the request, each with its digest."""
    found, request = [], signed.request
    deadline = thread_time() + search_seconds(request)
    for each in candidates:
        try:
            for reading in signed.scheme.readings(request, each.credentials, each.key):
                if digest := _verify(each, reading):
                    found.append((each, digest))
                    break
        except Refused:
            pass  # it could not be accepted alone either
        if thread_time() > deadline:
            raise _too_costly()
    return found


def _first(
    tries: Iterator[Signed | None], timer: Callable[[], float], seconds: float
) -> Signed | None:
    """Go on with the search until it ends. None means that the time ran out first."""
    deadline = timer() + seconds
    while (signed := next(tries)) is None and timer() < deadline:
        pass
    return signed


def _tries(
    scheme: Scheme, request: Request, candidates: list[Candidate], trace: Trace
) -> Iterator[Signed | None]:
    """Yield None after each try that fails. When none is left, refuse the request."""
    likeliest: Reading | None = None
    for candidate in candidates:
        key, credentials, _ = candidate
        for reading in scheme.readings(request, credentials, key):
            check_text_size(len(reading.text), request.max_text)
            if likeliest is None or (likeliest.mismatch and not reading.mismatch):
                likeliest = trace.reading = reading
            if digest := _verify(candidate, reading):
                trace.key, trace.credentials, trace.reading = key, credentials, reading
                for_app = reading.for_app() if reading.for_app else request
                event = reading.event() if reading.event else _NO_EVENT
                yield Signed(scheme, key, credentials, request, reading, digest, for_app, event)
            else:
                yield None
    trace.step = "signature"
    mismatch = likeliest.mismatch if likeliest else ""
    trace.note = f"{_whose_signature(candidates)} {mismatch}".strip()
    raise Refused(
        "bad_signature",
        mismatch
        or "The signature does not verify. Check the key, and how the signed text is built.",
    )


def _verify(candidate: Candidate, reading: Reading) -> bytes | None:
    """If one of the signatures holds, return a digest of the signed text."""
    if reading.mismatch:
        return None
    key, signatures = candidate.key, candidate.credentials.signatures
    return ALGORITHMS[key.algorithm or ""].verify(
        key.material, signatures, reading.text, reading.body
    )


def _too_costly() -> Refused:
    return Refused("too_large", "The request takes too long to check. Send less in one request.")


def shows_its_signer(key: Key) -> bool:
    """Whether this key's signatures show by themselves who made them."""
    algorithm = ALGORITHMS[key.algorithm or ""]
    return isinstance(algorithm, Rsa) and algorithm.is_pkcs1


def _whose_signature(candidates: list[Candidate]) -> str:
    """Tell a wrong key from a wrong text, where the algorithm shows which."""
    verdict = "Wrong key: no key of this id opens the signature."
    if len(candidates) > _KEYS_OPENED_FOR_THE_LOG:
        return f"The signature does not verify under any of {len(candidates)} keys."
    for key, credentials, _ in candidates:
        if not shows_its_signer(key):
            verdict = "The signature does not verify, and its algorithm does not show why."
        elif isinstance(key.material, rsa.RSAPublicKey) and any(
            open_rsa_signature(key.material, each) for each in credentials.signatures
        ):
            return "Right key, different text."
    return verdict
