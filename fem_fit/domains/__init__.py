"""Where a field lives."""

from fem_fit.domains.box import Box
from fem_fit.domains.domain import Domain

__all__ = ["Box", "Domain"]
