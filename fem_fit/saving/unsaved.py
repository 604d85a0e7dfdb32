"""What a loaded fit cannot do without the user's Python functions."""

from fem_fit.errors import InputError
from fem_fit.model import Feature, Model
from fem_fit.support.records import unsaved_function


def require_functions(model: Model) -> None:
    """The uncertainty needs the whole model, where the field needs only its coefficients."""
    unsaved = model.energy.unsaved
    # A fit under a law has saved which facets each `where` picked.
    kept = ["where"] * model.energy.is_law
    given = (each for c in model.conditions for name, each in vars(c).items() if name not in kept)
    if any(each is unsaved_function for each in given):
        unsaved.append("the boundary conditions")
    if any(block.weight is unsaved_function for block in model.dataset.regions):
        unsaved.append("the weight of the totals")
    if model.features & (Feature.GRADIENTS | Feature.TOTALS):  # which sample their sources anew
        unsaved += [name for name, each in model.dataset.coverages.items() if each.is_unsaved]
    if unsaved:
        raise InputError(
            f"This loaded fit has no standard deviation, draws or report: they need the Python "
            f"functions in {' and '.join(unsaved)}, which a file cannot hold. Fit again, and write "
            "them from that fit, as with write(path, std=True)."
        )
