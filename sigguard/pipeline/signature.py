"""The signature check: finding the key and the reading under which a signature holds.

A *reading* is one text that the sender may have signed. SDKs disagree on how to write it, so a
scheme may offer several. The work is a product: keys, times readings, times signatures, times the
body's size. A stranger chooses most of those, so the search as a whole is bounded in time.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from time import perf_counter, thread_time

from cryptography.hazmat.primitives.asymmetric import rsa

from sigguard.errors import ConfigError, Refused
from sigguard.keys.algorithms import (
    ALGORITHMS,
    PLAIN_HASHES,
    Rsa,
    digest_of,
    has_other_salt,
    open_rsa_signature,
)
from sigguard.keys.key import Key
from sigguard.messages.http import Request
from sigguard.messages.limits import HEAVY_REQUEST, check_text_size, search_seconds, size_of
from sigguard.pipeline.ports import Ports
from sigguard.pipeline.results import Candidate, Diagnostics, Signed
from sigguard.schemes.base import Event, Reading, Scheme
from sigguard.schemes.certified import CertifiedScheme, Untrusted

# For so long a search may hold an event loop. Then it starts again in a thread.
_SECONDS_IN_PLACE = 0.003
_NO_EVENT = Event()
# Opening a signature under every key would double the cost of refusing it.
_KEYS_OPENED_FOR_THE_LOG = 8
_NOT_VERIFIED = "The signature does not verify. Check the key, and how the signed text is built."
_NOT_DECRYPTED = "The message does not decrypt to a text whose signature verifies."
_WRONG_SALT = "The PSS signature has a salt of the wrong length. Sign with a salt of 64 bytes."


class _OutOfTime(Exception):
    """The search has used up its time, and has keys or readings left to try."""


async def verify_signature(
    scheme: Scheme,
    request: Request,
    candidates: list[Candidate],
    ports: Ports,
    diagnostics: Diagnostics,
) -> Signed:
    """Return the proof that one of the candidates has signed the request, or refuse it.

    A search that could hold an event loop starts again in a thread, where only that thread's own
    CPU time counts.
    """
    if scheme._names_certificate and any(_awaits_certificate(each) for each in candidates):
        assert isinstance(scheme, CertifiedScheme)
        return await _verify_with_certificate(scheme, request, candidates, ports, diagnostics)
    size = size_of(request)
    search = partial(_search, scheme, request, candidates, diagnostics)
    if size <= HEAVY_REQUEST:
        try:
            return search(perf_counter, _SECONDS_IN_PLACE)
        except _OutOfTime:
            pass
    try:
        return await ports.compute(partial(search, thread_time, search_seconds(request)), size)
    except _OutOfTime:
        diagnostics.note = (
            f"No key had verified it when the time for trying {len(candidates)} ran out. "
            "Give keys routes of their own, or raise SIGGUARD_MAX_BODY."
        )
        raise _too_costly() from None


def _awaits_certificate(candidate: Candidate) -> bool:
    return candidate.key.fetch_key and not isinstance(candidate.key.material, rsa.RSAPublicKey)


async def _verify_with_certificate(
    scheme: CertifiedScheme,
    request: Request,
    candidates: list[Candidate],
    ports: Ports,
    diagnostics: Diagnostics,
) -> Signed:
    """Try the pinned keys, and only then fetch the certificate, whose URL each candidate takes.

    The proof has the key as it is listed, so an event keeps its name under a new certificate.
    """
    pinned = [each for each in candidates if not each.key.fetch_key]
    if pinned:
        try:
            return await verify_signature(scheme, request, pinned, ports, diagnostics)
        except Refused as refusal:
            if refusal.reason != "bad_signature":
                raise
    diagnostics.step = "key"
    diagnostics.note = ""
    certificate = await ports.certificate(candidates[0].credentials.detail.url)
    listed: dict[Key, Key] = {}
    certified = []
    for each in (each for each in candidates if each.key.fetch_key):
        try:
            key = scheme.certified_key(each.key, certificate, each.credentials)
        except Untrusted as refusal:
            untrusted = refusal
        else:
            listed[key] = each.key
            certified.append(Candidate(key, each.credentials))
    if not certified:
        raise untrusted
    diagnostics.step = "content"
    signed = await verify_signature(scheme, request, certified, ports, diagnostics)
    diagnostics.key = listed[signed.key]
    return replace(signed, key=diagnostics.key)


def _search(
    scheme: Scheme,
    request: Request,
    candidates: list[Candidate],
    diagnostics: Diagnostics,
    timer: Callable[[], float],
    seconds: float,
) -> Signed:
    """Return the proof under the first key and reading that verify, or raise the likely cause."""
    deadline = timer() + seconds
    # The reading that is shown if none verifies: the first, or the first whose digests match.
    likeliest: Reading | None = None
    uncovered: Refused | None = None
    undecrypted: ConfigError | None = None
    for candidate in candidates:
        if candidate is not candidates[0] and timer() >= deadline:
            raise _OutOfTime
        try:
            readings = scheme.readings(request, candidate.credentials, candidate.key)
            for number, reading in enumerate(readings):
                if number > 0 and timer() >= deadline:
                    raise _OutOfTime
                check_text_size(len(reading.text), request.max_text)
                if likeliest is None or (likeliest.mismatch and not reading.mismatch):
                    likeliest = reading
                    diagnostics.reading = _unless_encrypted(reading)
                digest = _verify(candidate, reading)
                if digest:
                    return _proof(scheme, request, candidate, reading, digest, diagnostics)
        except Refused as refusal:
            # Keys differ in what they let go unsigned, so another may still take the request.
            if refusal.reason != "unsigned_content" or len(candidates) == 1:
                raise
            uncovered = uncovered or refusal
        except ConfigError as fault:
            # While a decryption key is being rotated, the next entry may hold the right one.
            undecrypted = fault

    if undecrypted:
        raise undecrypted
    if uncovered and likeliest is None:
        raise uncovered
    diagnostics.step = "signature"
    detail, diagnostics.note = _why_not(candidates, likeliest)
    raise Refused("bad_signature", detail)


def _proof(
    scheme: Scheme,
    request: Request,
    candidate: Candidate,
    reading: Reading,
    digest: bytes,
    diagnostics: Diagnostics,
) -> Signed:
    """Build the result. Only now may the scheme parse or decrypt the body for its event."""
    key = diagnostics.key = candidate.key
    credentials = diagnostics.credentials = candidate.credentials
    diagnostics.reading = _unless_encrypted(reading)
    for_app = reading.for_app() if reading.for_app else request
    event = reading.event() if reading.event else _NO_EVENT
    return Signed(scheme, key, credentials, request, reading, digest, for_app, event)


def _verify(candidate: Candidate, reading: Reading) -> bytes | None:
    """If one of the signatures holds, return a digest of the signed text.

    The key names the algorithms. A request never does, so it cannot choose a weaker one.

    The digest is that of the text as it is shown, and is the same under each of the key's
    algorithms. So the replay store holds nothing by which to guess a secret inside the text.
    """
    if reading.mismatch:
        return None
    key = candidate.key
    signatures = candidate.credentials.signatures
    if reading._decrypted_signature is not None:
        signatures = [reading._decrypted_signature]
    text = reading.text
    if reading._real_text:
        text = reading._real_text(key.material if isinstance(key.material, bytes) else b"")
    for name in (key.algorithm or "", *key._other_algorithms):
        if name in PLAIN_HASHES and text == reading.text:
            raise ConfigError(
                f"{key.scheme} gives {name} a text without the secret, which anybody could sign. "
                "Build the text with Reading.with_secret, and put the secret into it."
            )
        for material in (key.material, *key._other_secrets):
            digest = ALGORITHMS[name].verify(material, signatures, text, reading.body)
            if digest and (reading._real_text or key._other_algorithms):
                return digest_of("sha256", reading.text, reading.body)
            if digest:
                return digest
    return None


def other_signatures(
    signed: Signed, candidates: Sequence[Candidate]
) -> list[tuple[Candidate, bytes]]:
    """Return those of the candidates that have also signed the request, each with its digest."""
    found = []
    deadline = thread_time() + search_seconds(signed.request)
    for each in candidates:
        if each.key._fault:
            continue
        # A signature that is refused here could not be accepted alone either.
        with suppress(Refused):
            for reading in signed.scheme.readings(signed.request, each.credentials, each.key):
                digest = _verify(each, reading)
                if digest:
                    found.append((each, digest))
                    break
        if thread_time() > deadline:
            raise _too_costly()
    return found


def _unless_encrypted(reading: Reading) -> Reading | None:
    """Return the reading if it may be shown. A decrypted text never may."""
    return reading if reading._decrypted_signature is None else None


def _too_costly() -> Refused:
    """Return the refusal for a search that has run out of time."""
    return Refused("too_large", "The request takes too long to check. Send less in one request.")


def _why_not(candidates: list[Candidate], reading: Reading | None) -> tuple[str, str]:
    """Return what to tell the sender of a bad signature, and what to log."""
    if reading is None:
        return _NOT_VERIFIED, ""
    if reading._decrypted_signature is not None:
        # Any difference between two failures would be the oracle for Bleichenbacher's attack.
        return _NOT_DECRYPTED, f"{_NOT_DECRYPTED} Check decryption_key and public_key."
    why = reading.mismatch
    if not why and len(candidates) <= _KEYS_OPENED_FOR_THE_LOG:
        for each in candidates:
            algorithm = each.key.algorithm or ""
            signatures = each.credentials.signatures
            if has_other_salt(algorithm, each.key.material, signatures, reading.text, reading.body):
                return _WRONG_SALT, _WRONG_SALT
    return why or _NOT_VERIFIED, f"{_whose_signature(candidates)} {why}".strip()


def shows_its_signer(key: Key) -> bool:
    """Whether this key's signatures show by themselves who made them, as PKCS #1 v1.5 ones do."""
    algorithm = ALGORITHMS[key.algorithm or ""]
    return isinstance(algorithm, Rsa) and algorithm.is_pkcs1


def _whose_signature(candidates: list[Candidate]) -> str:
    """Return a sentence that tells a wrong key from a wrong text, where the algorithm shows it."""
    if len(candidates) > _KEYS_OPENED_FOR_THE_LOG:
        return f"The signature does not verify under any of {len(candidates)} keys."
    whose = "for this route" if candidates[0].credentials.key_id is None else "of this id"
    sentence = f"Wrong key: no key {whose} opens the signature."
    for each in candidates:
        material = each.key.material
        if not shows_its_signer(each.key):
            sentence = "The signature does not verify, and its algorithm does not show why."
        elif isinstance(material, rsa.RSAPublicKey):
            if any(open_rsa_signature(material, one) for one in each.credentials.signatures):
                return "Right key, different text."
    return sentence
