"""Finding the key and the reading under which a signature holds."""

from cryptography.hazmat.primitives.asymmetric import rsa

from sigguard.errors import Refused
from sigguard.keys.algorithms import ALGORITHMS, Rsa, open_rsa_signature
from sigguard.keys.key import Key
from sigguard.messages.http import Request
from sigguard.messages.limits import check_text_size
from sigguard.pipeline.results import Candidate, Signed, Trace
from sigguard.schemes.base import Reading, Scheme


def find_signer(
    scheme: Scheme, request: Request, candidates: list[Candidate], trace: Trace
) -> Signed:
    likeliest: Reading | None = None
    for key, credentials in candidates:
        algorithm = ALGORITHMS[key.algorithm or ""]
        for reading in scheme.readings(request, credentials, key):
            check_text_size(len(reading.text), request.max_text)
            if likeliest is None or (likeliest.mismatch and not reading.mismatch):
                likeliest = trace.reading = reading
            if reading.mismatch:
                continue
            digest = algorithm.verify(
                key.material, credentials.signatures, reading.text, reading.body
            )
            if digest:
                trace.key, trace.credentials, trace.reading = key, credentials, reading
                for_app = reading.for_app() if reading.for_app else request
                return Signed(scheme, key, credentials, request, reading, digest, for_app)
    trace.step = "signature"
    mismatch = likeliest.mismatch if likeliest else ""
    trace.note = f"{_whose_signature(candidates)} {mismatch}".strip()
    raise Refused(
        "bad_signature",
        mismatch
        or "The signature does not verify. Check the key, and how the signed text is built.",
    )


def shows_its_signer(key: Key) -> bool:
    """Whether this key's signatures show by themselves who made them."""
    algorithm = ALGORITHMS[key.algorithm or ""]
    return isinstance(algorithm, Rsa) and algorithm.is_pkcs1


def _whose_signature(candidates: list[Candidate]) -> str:
    """Tell a wrong key from a wrong text, where the algorithm shows which."""
    verdict = "Wrong key: no key of this id opens the signature."
    for key, credentials in candidates:
        if not shows_its_signer(key):
            verdict = "The signature does not verify, and its algorithm does not show why."
        elif isinstance(key.material, rsa.RSAPublicKey) and any(
            open_rsa_signature(key.material, each) for each in credentials.signatures
        ):
            return "Right key, different text."
    return verdict
