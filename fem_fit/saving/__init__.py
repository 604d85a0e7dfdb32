"""Fits to and from one file, in the format that docs/saved-fits.md defines.

Every later release has to open what an earlier one wrote. So the file speaks of mathematics,
never of our numbering or classes, and each module here translates one section both ways.
"""

from fem_fit.saving.archive import check_target
from fem_fit.saving.contents import Contents, loading, save
from fem_fit.saving.unsaved import require_functions

__all__ = ["Contents", "check_target", "loading", "require_functions", "save"]
