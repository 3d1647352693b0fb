"""sigguard for Django: one line in `MIDDLEWARE`, and `@signature_required()` on a view.

In `INSTALLED_APPS`, this package also adds system checks and `manage.py sigguard routes`.
"""

from sigguard.integrations.django.middleware import SigGuardMiddleware
from sigguard.integrations.django.views import signature_required

__all__ = ["SigGuardMiddleware", "signature_required"]
