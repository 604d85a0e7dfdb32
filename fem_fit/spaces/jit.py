"""Compilation of UFL forms, with the failures that users meet explained."""

import atexit
import logging
import os
import shutil
import sysconfig
import tempfile
import threading
import time
from functools import cache
from pathlib import Path

import ufl
from cffi import VerificationError
from dolfinx import fem, jit

from fem_fit.errors import DependencyError

logger = logging.getLogger(__name__)


def compile_form(form: ufl.Form) -> fem.Form:
    """Compile `form`, or load it from FFCx's cache. Collective on the form's mesh."""
    # FFCx does not tell whether its cache has the form, but loading takes far less than this.
    notice = threading.Timer(1.0, logger.info, ["compiling an energy; later runs start faster"])
    notice.start()
    started = time.time()
    try:
        try:
            return fem.form(form, jit_options={"timeout": 30, "cache_dir": shared_cache()})
        except (OSError, RuntimeError, VerificationError):  # on several ranks, all get the second
            # The shared cache may be read-only or full, or hold the lock of a killed compiler.
            return fem.form(form, jit_options={"cache_dir": _private_cache().name})
    except KeyboardInterrupt:  # FFCx would leave its lock, and every later run would wait for it
        for lock in shared_cache().glob("*.c"):
            if lock.stat().st_mtime > started - 1 and not lock.with_suffix(".c.cached").exists():
                lock.unlink(missing_ok=True)
        raise
    except Exception as error:
        compiler = (sysconfig.get_config_var("CC") or "cc").split()[0]
        if shutil.which(compiler):
            raise
        raise DependencyError(
            f"FEniCSx compiles each energy once, and found no C compiler ({compiler}). "
            "On Debian or Ubuntu, run: apt-get install gcc python3-dev"
        ) from error
    finally:
        notice.cancel()


def shared_cache() -> Path:
    """The folder in which FFCx keeps compiled forms for later runs."""
    try:
        options = jit.get_options()
    except OSError:  # DOLFINx looks for its settings in a home that cannot even be read
        os.environ["XDG_CONFIG_HOME"] = _private_cache().name
        options = jit.get_options()
    return Path(options["cache_dir"])


@cache
def _private_cache() -> tempfile.TemporaryDirectory[str]:
    """A folder that lasts as long as the process."""
    folder = tempfile.TemporaryDirectory(prefix="fem_fit-")
    atexit.register(folder.cleanup)
    return folder
