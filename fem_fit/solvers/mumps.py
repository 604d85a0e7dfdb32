"""What MUMPS's error codes, INFOG(1), mean. They are in the "Error diagnostics" of its manual."""

# The codes for which the manual says to raise ICNTL(14) and factorise again.
OUT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)
RETRIES = 5

_SMALLER = "Use fewer cells, or more ranks on more machines."
_MEANINGS = {
    (-6, -10, -40): (
        "met a singular matrix",
        "Use fewer cells or a lower order, or leave the smoothing automatic.",
    ),
    (-5, -7, -13): ("ran out of memory", _SMALLER),
    (-19,): (
        "needs more memory than mat_mumps_icntl_23 allows",
        "Raise that option, which counts megabytes, or leave it out.",
    ),
    (*OUT_OF_WORKSPACE, -11, -12): (
        "outgrew its working memory",
        "Raise mat_mumps_icntl_14 in petsc_options, leave mat_mumps_icntl_23 out, or use fewer "
        "cells.",
    ),
    (-51,): ("has too many entries for 32-bit indices", "Use fewer cells."),
    (-38, -50, -52): (
        "could not order the unknowns",
        "Choose another ordering with mat_mumps_icntl_7, and leave mat_mumps_icntl_28 out.",
    ),
    (-79, -90): (
        "could not use its files on disk",
        "Free some space in its folder, or leave mat_mumps_icntl_22 out.",
    ),
}
_OTHER = ("failed", "Look the code up in MUMPS's manual, and check any mat_mumps options.")


def explain(code: int) -> str:
    """The cause and a remedy."""
    cause, remedy = next((text for codes, text in _MEANINGS.items() if code in codes), _OTHER)
    return f"The factorisation {cause} (MUMPS error {code}). {remedy}"


def more_workspace(per_cent: int) -> int:
    """The next value of ICNTL(14). It grows from any start, zero included."""
    return max(4 * per_cent, 50)
