"""Finding the key and the reading under which a signature holds.

The work is a product: keys, times readings, times signatures, times the body's size. A stranger
chooses most of those, so the search as a whole is bounded, and not only each factor.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from time import perf_counter, thread_time

from cryptography.hazmat.primitives.asymmetric import rsa

from sigguard.errors import ConfigError, Refused
from sigguard.keys.algorithms import ALGORITHMS, Rsa, has_other_salt, open_rsa_signature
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
_NOT_VERIFIED = "The signature does not verify. Check the key, and how the signed text is built."
_NOT_OPENED = "The message does not decrypt to a text whose signature verifies."
_WRONG_SALT = "The PSS signature has a salt of the wrong length. Sign with a salt of 64 bytes."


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
    uncovered: Refused | None = None
    unopened: ConfigError | None = None
    for candidate in candidates:
        try:
            for reading in scheme.readings(request, candidate.credentials, candidate.key):
                check_text_size(len(reading.text), request.max_text)
                if likeliest is None or (likeliest.mismatch and not reading.mismatch):
                    likeliest, trace.reading = reading, _unless_sealed(reading)
                digest = _verify(candidate, reading)
                yield (
                    _proved(scheme, request, candidate, reading, digest, trace) if digest else None
                )
        except Refused as refusal:
            # Keys differ in what they let go unsigned, so another may still take the request.
            if refusal.reason != "unsigned_content" or len(candidates) == 1:
                raise
            uncovered = uncovered or refusal
            yield None
        except ConfigError as fault:
            # While a decryption key is being replaced, the next entry may hold the right one.
            unopened = fault
            yield None
    if unopened:
        raise unopened
    if uncovered and not likeliest:
        raise uncovered
    trace.step = "signature"
    detail, trace.note = _why_not(candidates, likeliest) if likeliest else (_NOT_VERIFIED, "")
    raise Refused("bad_signature", detail)


def _proved(
    scheme: Scheme,
    request: Request,
    candidate: Candidate,
    reading: Reading,
    digest: bytes,
    trace: Trace,
) -> Signed:
    key, credentials, _ = candidate
    trace.key, trace.credentials, trace.reading = key, credentials, _unless_sealed(reading)
    for_app = reading.for_app() if reading.for_app else request
    event = reading.event() if reading.event else _NO_EVENT
    return Signed(scheme, key, credentials, request, reading, digest, for_app, event)


def _unless_sealed(reading: Reading) -> Reading | None:
    """What is in the trace may be shown, and a decrypted text never may."""
    return reading if reading.sealed_signature is None else None


def _verify(candidate: Candidate, reading: Reading) -> bytes | None:
    """If one of the signatures holds, return a digest of the signed text."""
    if reading.mismatch:
        return None
    key, signatures = candidate.key, candidate.credentials.signatures
    if reading.sealed_signature is not None:
        signatures = [reading.sealed_signature]
    algorithm = ALGORITHMS[key.algorithm or ""]
    for material in (key.material, *key.other_secrets):
        if digest := algorithm.verify(material, signatures, reading.text, reading.body):
            return digest
    return None


def _why_not(candidates: list[Candidate], reading: Reading) -> tuple[str, str]:
    """Return what to tell the sender, and what to log."""
    if reading.sealed_signature is not None:
        return _NOT_OPENED, f"{_NOT_OPENED} Check decryption_key and public_key."
    why = reading.mismatch
    if not why and len(candidates) <= _KEYS_OPENED_FOR_THE_LOG:
        if any(
            has_other_salt(
                key.algorithm or "", key.material, given.signatures, reading.text, reading.body
            )
            for key, given, _ in candidates
        ):
            return _WRONG_SALT, _WRONG_SALT
    return why or _NOT_VERIFIED, f"{_whose_signature(candidates)} {why}".strip()


def _too_costly() -> Refused:
    return Refused("too_large", "The request takes too long to check. Send less in one request.")


def shows_its_signer(key: Key) -> bool:
    """Whether this key's signatures show by themselves who made them."""
    algorithm = ALGORITHMS[key.algorithm or ""]
    return isinstance(algorithm, Rsa) and algorithm.is_pkcs1


def _whose_signature(candidates: list[Candidate]) -> str:
    """Tell a wrong key from a wrong text, where the algorithm shows which."""
    whose = "for this route" if candidates[0].credentials.key_id is None else "of this id"
    verdict = f"Wrong key: no key {whose} opens the signature."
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
