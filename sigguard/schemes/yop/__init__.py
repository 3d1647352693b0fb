"""`yop`: YeePay's RSA signature over a canonical request, in versions 3 and 2."""

from sigguard.schemes.yop.scheme import Yop

__all__ = ["Yop"]
