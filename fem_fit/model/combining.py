"""Which features of a fit do not go together. Every such refusal is decided here.

The manual's table of what combines is made from `refusal`, and advice is checked against it.
"""

from dataclasses import dataclass

from fem_fit.errors import InputError
from fem_fit.model.features import Feature as F

# For the messages that list what they found.
WORDS = {
    F.TOTALS: "totals",
    F.GRADIENTS: "gradients",
    F.POTENTIALS: "potentials",
    F.VECTORS: "several components",
    F.EXACT: "exact data",
    F.DIRECTIONS: "directions, or a sigma for each component",
    F.WEIGHT: "a weight in the totals",
    F.ANCILLARY: "ancillary or classes",
    F.OUTLINE: "an outline or a mesh as the domain",
    F.MESHLESS: "space=Meshless()",
    F.LAGRANGE: "Lagrange elements",
    F.ARGYRIS: "Argyris elements",
    F.OPEN_RESOLUTION: "a resolution that is left to the data",
    F.KNOTS: "Splines with knots",
    F.FRAME: "Splines with a frame",
    F.LOWER_TERMS: "a length, an anisotropy or a sum of energies",
    F.BROAD: "a broad field",
    F.STIFFNESS: "a stiffness that varies",
    F.PDE: "a PDE",
    F.BOUNDARY: "boundary conditions",
    F.BOUNDS: "bounds",
    F.ROBUST: "robust fitting",
    F.COUNTS: "counts",
    F.COVARIATES: "covariates",
    F.TIMES: "times",
    F.GROUPS: "groups",
    F.OPTIONS: "petsc_options",
    F.TRANSFORM: "a transform",
    F.SPLINES: "Splines",
    F.FAULTS: "faults",
    F.CREASES: "creases",
    F.WALLS: "NoFlow",
    F.HELD_SLOPES: "a normal derivative on the edge",
    F.NAMED_SOLVER: "a solver other than the direct one",
    F.GCV: "GCV",
    F.GLOBE: "the globe",
    F.SURFACE: "a surface",
}
CURVED, BREAKS = F.GLOBE | F.SURFACE, F.FAULTS | F.CREASES
# What needs the assembled matrix of finite elements.
ASSEMBLED = F.TOTALS | F.BROAD | F.STIFFNESS | F.PDE | F.BOUNDARY | F.BOUNDS | F.ROBUST | F.COUNTS
ASSEMBLED |= F.COVARIATES | F.TIMES | F.GROUPS
# Advice, which is given only where it would be accepted.
BY_TRANSFORM = F.TRANSFORM, 'transform="sqrt" (--transform sqrt) keeps a field from going negative.'
BY_BOUNDS = F.BOUNDS, "bounds=(0, None) (--bounds 0,none) keeps a field from going negative."


@dataclass(frozen=True)
class Rule:
    """Any of `first` is refused with any of `second`, and if there is a `third` with any of that.

    In the `message`, {0} and {1} name what was found of the first two. The advice `instead` is for
    a feature that could take the place of the first.
    """

    first: F
    second: F
    message: str
    third: F | None = None
    instead: tuple[F, str] | None = None

    def applies(self, features: F) -> bool:
        return all(features & each for each in (self.first, self.second, self.third) if each)


# fmt: off
RULES = [
    # Laws
    Rule(F.LAW,
         F.TOTALS | F.POTENTIALS | F.COUNTS | F.EXACT | F.TIMES | F.COVARIATES | F.TRANSFORM
         | F.GROUPS | F.BOUNDS | F.WALLS | F.HELD_SLOPES | BREAKS | CURVED | F.SPLINES | F.ARGYRIS
         | F.MESHLESS | F.NAMED_SOLVER | F.GCV,
         "A fit under a law does not take {1}. Leave that out, or use an energy such as "
         "Smoothness()."),
    Rule(F.LAW, F.FLOW,
         "Harmonic vectors take no boundary conditions. Leave them out: the edge is open.",
         third=F.BOUNDARY),
    Rule(F.TRACTION, F.NO_STRESS, "Traction needs a stress. Use energy=Elastic() or Flow()."),
    Rule(F.FOOTPRINTS, F.NO_LAW,
         "footprint is for a fit under a law, such as Flow or Elastic. Leave it out, or give the "
         "means over polygons as Totals."),
    Rule(F.FOOTPRINTS, F.TURNING,
         "A footprint cannot be given in degrees. Project the data first."),
    # What was measured
    Rule(F.COUNTS, F.VALUES | F.TOTALS | F.GRADIENTS | F.POTENTIALS | F.LIKELIHOODS,
         "The observations have different likelihoods. Fit each on its own."),
    Rule(F.LIKELIHOODS, F.SEVERAL,
         "The observations have different likelihoods. Fit each on its own."),
    Rule(F.TOTALS, F.VECTORS,
         "Totals are of one quantity, and the other data have several components. Fit each field "
         "on its own; for the slopes of a scalar field use Gradients, not Values."),
    Rule(F.ROBUST, F.NO_POINTS,
         "robust judges data at points. Give doubtful totals a larger sigma."),
    Rule(F.ROBUST, F.COUNTS,
         "robust is not for Counts, which allow for overdispersion. Leave it out."),
    Rule(F.TRANSFORM, F.COUNTS,
         "transform is for Values and Totals. Counts need none, as their rate is never negative."),
    Rule(F.TRANSFORM, F.VECTORS | F.GRADIENTS | F.POTENTIALS | F.WEIGHT | F.ANCILLARY,
         "transform is for Values and plain Totals of one quantity, and not for {1}. Leave it out.",
         instead=BY_BOUNDS),
    Rule(F.TRANSFORM | F.COUNTS, F.FLUX,
         "With counts or a transform, a normal derivative can be held only at 0. Hold the value "
         "on that edge instead."),
    Rule(F.ANCILLARY, F.SEVERAL | F.BOUNDARY | F.OTHER_BOUNDS | F.COVARIATES,
         "With ancillary or classes, the density jumps, so it can meet only totals and a bound of "
         "0. Pass all the regions in one Totals, and leave out other data, covariates, bounds and "
         "conditions."),
    Rule(F.ANCILLARY, F.SOLID,
         "ancillary and classes are for regions on a map or in a plane. Use weight= instead."),
    Rule(F.TURNING, F.GRADIENTS | F.HELD_SLOPES,
         "Derivatives of this vector field cannot be given in longitude and latitude. Project the "
         "data first, or give only values."),
    Rule(F.NO_LEVEL, F.BOUNDS | F.FLOW | F.WALLS | F.TURNING,
         "Gradients alone leave the level open. Add Values of the field."),
    # Bounds and covariates
    Rule(F.BOUNDS, F.VECTORS,
         "bounds are for a scalar field. Fit each component on its own."),
    Rule(F.BOUNDS, F.COVARIATES,
         "Bounds cannot hold for every value of the covariates. Leave one of the two out.",
         instead=BY_TRANSFORM),
    Rule(F.COVARIATES, F.POTENTIALS,
         "Covariates have no potential, so they do not go with Potentials. Leave one of them out."),
    Rule(F.UNSOURCED, F.GRADIENTS | F.TOTALS,
         "With {1}, each covariate must be known everywhere. Give a raster, a layer or a function "
         "for it, in fit(..., covariates=) (--covariate NAME=FILE)."),
    Rule(F.COVARIATES, F.GRADIENTS,
         "On a surface the slopes of covariates are unknown. Leave them or the gradients out.",
         third=F.SURFACE),
    # Series
    Rule(F.TIMES, F.TOTALS | F.GRADIENTS | F.POTENTIALS,
         "A series is of Values or Counts with a time, and {1} have none. Fit those on their own."),
    Rule(F.TIMES, F.NAMED_SOLVER | F.GCV,
         "A fit with times needs an automatic solver, and not GCV. Leave both out."),
    Rule(F.TIMES, F.MESHLESS | F.BROAD | F.OPTIONS,
         "A fit with times does not support {1}. Leave that out, or fit one time at a time "
         "(--where)."),
    Rule(F.BOUNDS | F.EXACT, F.LONG,
         "A series with {0} is solved as one system, and this one has {size}. Fit a shorter period "
         "(--where) or use fewer cells, or leave the {0} out.",
         instead=BY_TRANSFORM),
    # Faults and creases
    Rule(BREAKS, F.NOT_FLAT,
         "Faults and creases are for a 2D Box or outline, or for 2D data with no domain. In place "
         "of a mesh, give its outline; in place of the globe, a smaller region."),
    Rule(F.CREASES, F.FLOW | F.PDE | F.ORDER_3,
         "Creases need Smoothness of order 1 or 2. Use that, or make them faults."),
    Rule(BREAKS, F.RESIDUAL,
         "PDE.residual would need a condition along each fault. Use PDE.elliptic, or a weak form."),
    Rule(BREAKS, F.SPLINES | F.MESHLESS,
         "Splines and Meshless cannot follow faults or creases. Use Lagrange() up to order 2, or "
         "for faults alone Argyris() up to order 3."),
    Rule(F.CREASES, F.ARGYRIS,
         "Argyris elements cannot follow faults or creases that fold. Use Lagrange()."),
    # The globe and surfaces
    Rule(CURVED, F.SPLINES | F.ARGYRIS | F.MESHLESS | F.FRAME,
         "A fit on {0} takes only triangles. Leave `space` out, or use Lagrange() with no frame."),
    Rule(CURVED, F.PDE, "A fit on {0} takes no PDE. Use Smoothness()."),
    Rule(CURVED, F.BOUNDARY,
         "A fit on {0} takes no boundary conditions. Leave them out: its edges are free."),
    Rule(CURVED, F.ORDER_3, "A fit on {0} takes orders 1 and 2. Give one of those, or none."),
    Rule(CURVED, F.BROAD, "A fit on {0} takes no broad field. Leave `broad` out."),
    Rule(F.SURFACE, F.FLOW,
         "A fit on a surface has no stream function or potential. Use Smoothness(), which fits "
         "each component."),
    Rule(F.SURFACE, F.ANISOTROPY,
         "A fit on a surface has no axes for an anisotropy. Leave it out."),
    Rule(F.GLOBE, F.OBLIQUE,
         "A fit on the globe takes an anisotropy of two factors, (east, north), and no other "
         "matrix."),
    # The ways to solve
    Rule(F.BROAD, F.BOUNDARY | F.NO_LEVEL | F.ARGYRIS,
         "A broad field needs values, no boundary conditions, and other elements than Argyris. "
         "Leave `broad` out."),
    Rule(F.MATRIX_FREE,
         ASSEMBLED | F.EXACT | F.DIRECTIONS | F.OUTLINE | F.MESHLESS | F.LAGRANGE | F.ARGYRIS
         | F.OPEN_RESOLUTION | F.KNOTS | F.FRAME,
         "The matrix-free solver does not support {1}. Leave the solver automatic."),
    Rule(F.MULTIGRID, F.MESHLESS | F.TIMES | F.PDE | F.BOUNDARY | F.ARGYRIS,
         "Multigrid does not support {1}. Leave the solver automatic."),
    Rule(F.MULTIGRID, F.SPLINES,
         "Multigrid does not support Splines in an outline or a mesh. Leave the solver automatic.",
         third=F.OUTLINE),
    Rule(F.NAMED_SOLVER, F.MESHLESS,
         "The finite-element solver does not support {1}. Leave the solver automatic."),
    Rule(F.MESHLESS, ASSEMBLED | F.GRADIENTS | F.POTENTIALS | F.LOWER_TERMS | F.OPTIONS,
         "Meshless does not support {1}. Leave `space` out, to use finite elements."),
]
# fmt: on


def refusal(features: F, size: str = "too many unknowns") -> str | None:
    """Why a fit cannot have all these `features`, if it cannot. `size` is that of a long series."""
    if not (rule := next((rule for rule in RULES if rule.applies(features)), None)):
        return None
    first, second = (
        ", or ".join(words for each, words in WORDS.items() if each & side & features)
        for side in (rule.first, rule.second)
    )
    message = rule.message.format(first, second, size=size)
    if rule.instead and features & (replaced := rule.first & ~F.EXACT):
        other, advice = rule.instead
        changed = features & ~replaced | other
        if other not in features and not any(each.applies(changed) for each in RULES):
            message += f" Instead, {advice}"
    return message


def refuse(features: F, size: str = "too many unknowns") -> None:
    if message := refusal(features, size):
        raise InputError(message)
