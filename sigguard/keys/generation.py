"""Making new keys and secrets."""

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from sigguard.keys.material import STRONG_RSA_BITS, PrivateKey, PublicKey, public_half


def new_private_key(algorithm: str = "rsa") -> PrivateKey:
    """Make a key for the algorithm of this name. Any other name gives an RSA key."""
    if algorithm == "ed25519":
        return ed25519.Ed25519PrivateKey.generate()
    if algorithm.startswith("ecdsa"):
        return ec.generate_private_key(ec.SECP384R1() if "p384" in algorithm else ec.SECP256R1())
    return rsa.generate_private_key(65537, STRONG_RSA_BITS)


def private_pem(key: PrivateKey) -> str:
    """Write a private key as unencrypted PKCS #8."""
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    ).decode()


def public_pem(key: PublicKey | PrivateKey) -> str:
    """Write the public half of a key as SPKI."""
    pem = public_half(key).public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    return pem.decode()
