"""Compilation of UFL forms, with the failures that users meet explained."""

import shutil
import sysconfig
import tempfile

import ufl
from dolfinx import fem

from fem_fit.errors import DependencyError


def compile_form(form: ufl.Form) -> fem.Form:
    """Compile `form`, or load it from FFCx's cache. Collective on the form's mesh."""
    try:
        try:
            return fem.form(form, jit_options={"timeout": 30})
        except TimeoutError:
            # A killed compiler leaves its lock in the shared cache for good.
            with tempfile.TemporaryDirectory() as private:
                return fem.form(form, jit_options={"cache_dir": private})
    except Exception as error:
        compiler = (sysconfig.get_config_var("CC") or "cc").split()[0]
        if shutil.which(compiler):
            raise
        raise DependencyError(
            f"FEniCSx compiles each energy once, and found no C compiler ({compiler}). "
            "On Debian or Ubuntu, run: apt-get install gcc python3-dev"
        ) from error
