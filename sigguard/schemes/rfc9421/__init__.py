"""`rfc9421`: HTTP Message Signatures, with the `Content-Digest` of RFC 9530."""

from sigguard.schemes.rfc9421.scheme import Rfc9421

__all__ = ["Rfc9421"]
