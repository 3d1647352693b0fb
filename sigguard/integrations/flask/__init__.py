"""sigguard for Flask: `SigGuard(app)`, and `@signature_required()` on a view."""

from sigguard.integrations.flask.extension import SigGuard
from sigguard.integrations.flask.views import signature_required

__all__ = ["SigGuard", "signature_required"]
