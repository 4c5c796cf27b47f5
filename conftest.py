"""Settings for the tests and for the examples in docstrings."""

import doctest
import inspect
import os
import re

# The tests run side by side on small matrices, where more BLAS threads only get in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

_from_module = doctest.DocTestFinder._from_module


def _is_defined_in(finder, module, value):
    """A public class's ``__module__`` is where it is exported, so ask the source instead."""
    if module and inspect.isclass(value) and value.__module__.startswith("markovcredit"):
        return bool(re.search(rf"^class {value.__name__}\b", inspect.getsource(module), re.M))
    return _from_module(finder, module, value)


doctest.DocTestFinder._from_module = _is_defined_in
