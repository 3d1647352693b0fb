"""Signing requests, and checking the responses, on the partner's side."""

from sigguard.client.auth import SigGuardAuth, sign_request
from sigguard.client.sender import SignedRequest
from sigguard.errors import BadResponseSignature, CannotSign

__all__ = ["BadResponseSignature", "CannotSign", "SigGuardAuth", "SignedRequest", "sign_request"]
