"""Forms on a mesh that follows faults and creases."""

import numpy as np
import ufl
from dolfinx import mesh

from fem_fit.geometry.breaks import Breaks


def off_breaks(form: ufl.Form, cells: mesh.Mesh, breaks: Breaks | None) -> ufl.Form:
    """Without its facet terms on these lines. Collective.

    Nothing then penalises a kink along a crease, and the sides of a fault are no boundary.
    """
    kinds = {"exterior_facet"} | ({"interior_facet"} if breaks and breaks.has_creases else set())
    if not breaks or not any(each.integral_type() in kinds for each in form.integrals()):
        return form
    cells.topology.create_connectivity(1, 2)
    numbering = cells.topology.index_map(1)
    facets = np.arange(numbering.size_local + numbering.num_ghosts, dtype=np.int32)
    ends = cells.geometry.x[mesh.entities_to_geometry(cells, 1, facets), :2]
    kept = facets[~(breaks.on_creases(ends) | breaks.on_faults(ends))]
    tags = mesh.meshtags(cells, 1, kept, np.ones_like(kept))
    return ufl.Form(
        [
            each.reconstruct(subdomain_id=1, subdomain_data=tags)
            if each.integral_type() in kinds
            else each
            for each in form.integrals()
        ]
    )
