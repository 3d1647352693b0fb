"""The search for the one or two mistakes that turn our text into the one that was signed.

The signature, or a digest that it covers, proves which text that is.
"""

import base64
import hashlib
import hmac
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from sigguard.explain.mistakes import REPEATABLE
from sigguard.explain.variants import Finding, Findings, Variant
from sigguard.keys.algorithms import ALGORITHMS, Ecdsa, open_rsa_signature
from sigguard.keys.formats import decode_base64
from sigguard.keys.key import Key
from sigguard.keys.secrets import invisible_end, without_invisible_ends
from sigguard.pipeline.signature import shows_its_signer

_MOST_MISTAKES = 2
_MOST_TEXTS = 200_000
_MOST_SECONDS = 10

_HASH_BY_SIZE = {16: "md5", 20: "sha1", 28: "sha224", 32: "sha256", 48: "sha384", 64: "sha512"}
# PKCS #1 v1.5 signs a header that names the hash, then the digest: their lengths together.
_DIGEST_SIZE_BY_INFO_SIZE = {34: 16, 35: 20, 47: 28, 51: 32, 67: 48, 83: 64}


@dataclass(frozen=True, repr=False)
class Proof:
    """Tells for certain whether a text is the signed one, given what was already found."""

    matches: Callable[[bytes], bool]
    findings: tuple[Finding, ...] = ()
    secret: bytes = b""  # what the signer would have put into the text, where one goes there
    shows_the_key: bool = True  # false for a plain hash, where only the text can hold a secret


def search(variants: Sequence[Variant], proofs: Sequence[Proof]) -> tuple[Finding, ...] | None:
    """Return the fewest findings that a proof bears out, or None."""
    deadline = time.monotonic() + _MOST_SECONDS
    secrets = {proof.secret for proof in proofs}
    seen = set()
    for count, variant in enumerate(_candidates(variants)):
        if count >= _MOST_TEXTS or time.monotonic() > deadline:
            break
        text = variant.render()
        if (digest := hashlib.sha256(text).digest()) in seen:
            continue
        seen.add(digest)
        texts = {each: variant.render(each) if variant.has_secret else text for each in secrets}
        for proof in proofs:
            if proof.matches(texts[proof.secret]):
                return proof.findings + variant.findings
    return None


def _candidates(variants: Sequence[Variant]) -> Iterator[Variant]:
    for total in range(_MOST_MISTAKES + 1):
        for variant in variants:
            if total >= len(variant.findings):
                yield from _with_mistakes(variant, total - len(variant.findings), 0)


def _with_mistakes(variant: Variant, count: int, first: int) -> Iterator[Variant]:
    if not count:
        yield variant
        return
    for index in range(first, len(variant.mistakes)):
        for finding, wrong in variant.mistakes[index](variant):
            if wrong != variant:
                found = replace(wrong, findings=(*variant.findings, finding))
                following = index if variant.mistakes[index] in REPEATABLE else index + 1
                yield from _with_mistakes(found, count - 1, following)


def signature_proofs(key: Key, signatures: Sequence[bytes], written: Key) -> list[Proof]:
    """For a key that shows its signer, there is a proof only if this key made the signature."""
    proofs: list[Proof] = []
    for sent in signatures:
        for signature, findings in _respellings(sent, key):
            proofs += _proofs(key, written, signature, findings)
    return proofs


def is_pss(key: Key, signature: bytes, text: bytes) -> bool:
    """Whether this key signed the text with PSS padding."""
    if isinstance(key.material, rsa.RSAPublicKey):
        for each in (hashes.SHA1(), hashes.SHA256(), hashes.SHA512()):  # noqa: S303
            with suppress(InvalidSignature, ValueError):
                key.material.verify(
                    signature, text, padding.PSS(padding.MGF1(each), padding.PSS.AUTO), each
                )
                return True
    return False


def digest_proofs(wanted: str, sent: bytes) -> list[Proof]:
    """`sent` is the digest's bytes, or its text."""
    is_text = sent.isascii()
    spellings = {} if is_text else {sent: ""}
    with suppress(ValueError):
        spellings[bytes.fromhex(sent.decode())] = ""
    with suppress(ValueError):
        spellings.setdefault(decode_base64(sent), "You sent the digest in base64. Send it in hex.")
    with suppress(ValueError):
        as_hex = bytes.fromhex(base64.b64encode(sent).decode())
        spellings.setdefault(as_hex, "You sent the digest in hex. Send it in base64.")
    proofs = []
    for digest, sentence in spellings.items():
        if name := _HASH_BY_SIZE.get(len(digest)):
            findings = (Finding("encoding", sentence),) if sentence else ()
            proofs.append(Proof(partial(_has_digest, name, digest), findings + _hash(name, wanted)))
    return proofs


def _proofs(key: Key, written: Key, signature: bytes, findings: Findings) -> Iterator[Proof]:
    material = key.material
    algorithms = (key.algorithm or "", *key._other_algorithms)
    if isinstance(material, bytes):
        used = _HASH_BY_SIZE.get(len(signature))
        if used is None:
            return
        for secret, misread in _secrets(material, key._other_secrets, written):
            as_mac = partial(_has_mac, secret, used, signature)
            yield Proof(as_mac, findings + misread + _mac(f"hmac-{used}", algorithms), secret)
            # Anybody can hash a text that lacks the secret, so that would show no key.
            needed = b"" if used in algorithms else secret
            as_hash = partial(_has_digest, used, signature, needed=needed)
            yield Proof(
                as_hash, findings + misread + _mac(used, algorithms), secret, shows_the_key=False
            )
    elif shows_its_signer(key) and isinstance(material, rsa.RSAPublicKey):
        if (info := open_rsa_signature(material, signature)) is not None:
            hashes_taken = [name.rpartition("-")[2] for name in algorithms]
            size = _DIGEST_SIZE_BY_INFO_SIZE.get(len(info))
            used = _HASH_BY_SIZE[size] if size else hashes_taken[0]
            matches = partial(_has_digest, used, info[-size:] if size else b"")
            wrong_hash = () if used in hashes_taken else _hash(used, hashes_taken[0])
            yield Proof(matches, findings + wrong_hash)
    else:
        verify = partial(ALGORITHMS[algorithms[0]].verify, material, [signature])
        yield Proof(lambda text: verify(text, b"") is not None, findings)


def _respellings(signature: bytes, key: Key) -> Iterator[tuple[bytes, Findings]]:
    """The pipeline read the signature as base64 of its bytes. Yield what else it may be."""
    yield signature, ()
    as_sent = base64.b64encode(signature)
    attempts: dict[str, Callable[[], bytes]] = {
        "in hex": lambda: bytes.fromhex(as_sent.decode()),
        "as the base64 of its hex": lambda: bytes.fromhex(signature.decode()),
        "in base64 twice": lambda: decode_base64(signature),
    }
    if isinstance(algorithm := ALGORITHMS[key.algorithm or ""], Ecdsa):
        attempts["in DER"] = lambda: algorithm.from_der(signature)
    for spelling, decode in attempts.items():
        with suppress(ValueError, OverflowError):
            sentence = f"You sent the signature {spelling}. Send the base64 of its raw bytes."
            yield decode(), (Finding("encoding", sentence),)


def _secrets(
    secret: bytes, others: Sequence[bytes], written: Key
) -> Iterator[tuple[bytes, Findings]]:
    yield from ((each, ()) for each in (secret, *others))
    if isinstance(text := written.material, bytes) and text != secret:
        finding = Finding("encoding", "You keyed the MAC with the secret's text. Decode it first.")
        yield text, (finding,)
        yield text.partition(b"_")[2], (finding,)
        return
    typos = {
        "has white space or quotes around it. Remove them": secret.strip(b" \t\r\n'\""),
        f"{invisible_end(secret)}. Remove it": without_invisible_ends(secret),
        "lacks its whsec_ prefix. Give it whole": b"whsec_" + secret,
    }
    for typo, meant in typos.items():
        if meant != secret:
            yield meant, (Finding("encoding", f"The configured secret {typo}.", is_ours=True),)
    sentence = "Your secret ends in a line break, as a file leaves it. Remove that."
    yield from ((secret + end, (Finding("encoding", sentence),)) for end in (b"\n", b"\r\n"))
    finding = Finding("encoding", "You changed the secret's letter case. Use it as it is.")
    yield from ((each, (finding,)) for each in {secret.lower(), secret.upper()} - {secret})
    finding = Finding("encoding", "You decoded the secret. Key the MAC with its text, as it is.")
    with suppress(ValueError):
        yield bytes.fromhex(secret.decode()), (finding,)
    with suppress(ValueError):
        yield decode_base64(secret), (finding,)


def _hash(used: str, wanted: str) -> Findings:
    if used == wanted:
        return ()
    used, wanted = (name.upper().replace("SHA", "SHA-") for name in (used, wanted))
    return (Finding("wrong_hash", f"You hashed with {used}. Use {wanted}."),)


def _mac(used: str, algorithms: Sequence[str]) -> Findings:
    """Compare an HMAC or a plain hash with those that the key takes."""
    if used in algorithms:
        return ()
    is_hmac = used.startswith("hmac-")
    for wanted in algorithms:
        if wanted.startswith("hmac-") == is_hmac:
            return _hash(used.removeprefix("hmac-"), wanted.removeprefix("hmac-"))
    kind = "an HMAC" if is_hmac else "a plain hash"
    return (Finding("wrong_hash", f"You made {kind}, {used}. Use {algorithms[0]}."),)


def _has_digest(name: str, digest: bytes, text: bytes, needed: bytes = b"") -> bool:
    return needed in text and hmac.compare_digest(hashlib.new(name, text).digest(), digest)


def _has_mac(secret: bytes, name: str, mac: bytes, text: bytes) -> bool:
    return hmac.compare_digest(hmac.digest(secret, text, name), mac)
