"""Write the manual's table of what combines, from the rules by which a fit is refused.

Run: python scripts/combining.py
"""

import re
from pathlib import Path

from fem_fit.model import Feature as F
from fem_fit.model import refusal

PAGE = Path(__file__).parents[1] / "docs" / "combining.md"
# What each brings to a fit of values at points.
TOPICS = {
    "covariates": F.COVARIATES,
    "bounds": F.BOUNDS,
    "transform": F.TRANSFORM,
    "robust": F.ROBUST,
    "groups": F.GROUPS,
    "exact data": F.EXACT | F.VALUES,
    "counts": F.COUNTS,
    "gradients": F.GRADIENTS,
    "totals": F.TOTALS,
    "vectors": F.VECTORS | F.VALUES,
    "flows": F.FLOW | F.VECTORS | F.VALUES,
    "PDE": F.PDE,
    "boundary": F.BOUNDARY,
    "outline": F.OUTLINE,
    "faults": F.FAULTS,
    "globe": F.GLOBE | F.NOT_FLAT,
    "time": F.TIMES,
}
ONE_ENERGY = {"flows", "PDE"}  # a fit has only one, so there is nothing to refuse


def combines(first: str, second: str) -> bool:
    features = TOPICS[first] | TOPICS[second]
    if F.GLOBE | F.VECTORS in features:
        features |= F.TURNING
    return {first, second} != ONE_ENERGY and not refusal(features)


def table() -> str:
    rows = ["| Feature | Does not go with |", "|---|---|"]
    for topic in TOPICS:
        others = [other for other in TOPICS if other != topic and not combines(topic, other)]
        rows.append(f"| {topic} | {', '.join(others) or 'It goes with all the others.'} |")
    return "\n".join(rows) + "\n"


if __name__ == "__main__":
    PAGE.write_text(re.sub(r"\| Feature \| Does not.*\n(\|.*\n)*", table(), PAGE.read_text()))
