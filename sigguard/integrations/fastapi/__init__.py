"""sigguard for FastAPI: `SigGuard(app)`, and `Depends(signature_required())` on an operation."""

from sigguard.integrations.fastapi.dependency import signature_required
from sigguard.integrations.fastapi.guard import SigGuard

__all__ = ["SigGuard", "signature_required"]
