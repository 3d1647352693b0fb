"""Finding the key and the reading under which a signature holds."""

from cryptography.hazmat.primitives.asymmetric import rsa

from sigguard.attempt import Attempt
from sigguard.errors import Refused
from sigguard.keys.algorithms import ALGORITHMS, Rsa, open_rsa_signature
from sigguard.keys.key import Key
from sigguard.messages.limits import check_text_size
from sigguard.schemes.base import Credentials, Reading, Scheme

Candidate = tuple[Key, Credentials]


def find_signer(
    attempt: Attempt, scheme: Scheme, candidates: list[Candidate]
) -> tuple[Key, Credentials, Reading, bytes]:
    """Return them with a digest of the signed text, or refuse the request."""
    request = attempt.request
    for key, credentials in candidates:
        algorithm = ALGORITHMS[key.algorithm or ""]
        for reading in scheme.readings(request, credentials, key):
            check_text_size(len(reading.text), request.max_text)
            if attempt.reading is None or (attempt.reading.mismatch and not reading.mismatch):
                attempt.reading = reading
            if reading.mismatch:
                continue
            digest = algorithm.verify(
                key.material, credentials.signatures, reading.text, reading.body
            )
            if digest:
                attempt.key, attempt.credentials, attempt.reading = key, credentials, reading
                if reading.for_app:
                    attempt.for_app = reading.for_app()
                return key, credentials, reading, digest
    attempt.step = "signature"
    mismatch = attempt.reading.mismatch if attempt.reading else ""
    attempt.note = f"{_whose_signature(candidates)} {mismatch}".strip()
    raise Refused(
        "bad_signature",
        mismatch
        or "The signature does not verify. Check the key, and how the signed text is built.",
    )


def opens(key: Key) -> bool:
    """Whether this key's signatures show by themselves who made them."""
    algorithm = ALGORITHMS[key.algorithm or ""]
    return isinstance(algorithm, Rsa) and algorithm.is_pkcs1


def _whose_signature(candidates: list[Candidate]) -> str:
    """Tell a wrong key from a wrong text, where the algorithm shows which."""
    verdict = "Wrong key: no key of this id opens the signature."
    for key, credentials in candidates:
        if not opens(key):
            verdict = "The signature does not verify, and its algorithm does not show why."
        elif isinstance(key.material, rsa.RSAPublicKey) and any(
            open_rsa_signature(key.material, each) for each in credentials.signatures
        ):
            return "Right key, different text."
    return verdict
