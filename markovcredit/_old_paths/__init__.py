"""The paths under which earlier releases pickled their objects, so that those pickles still open.

Public classes pickle under their public paths. Before you move or rename a private class or
function that a pickle can hold, add it to `models.py`, `fits.py` or `risks.py`; until you do,
tests/test_pickles.py fails. Each of those has three tables:

MODULES
    Each module that is gone, and the module that has what it held.
NAMES
    ``"old module:old name"`` to ``"new module:new name"``, for the exceptions to `MODULES`.
FIELDS
    By ``"old module:old name"``, the old and new names of fields. Such an object is made anew from
    its fields, which drops whatever it had cached. A named tuple needs no entry: it is pickled by
    position.
"""

import sys
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import partial
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

from markovcredit import rates
from markovcredit._old_paths import fits, models, risks

_PREFIX = "markovcredit."
_MODULES = models.MODULES | fits.MODULES | risks.MODULES
_NAMES = models.NAMES | fits.NAMES | risks.NAMES
_FIELDS = models.FIELDS | fits.FIELDS | risks.FIELDS


def _find(old_module: str, old_name: str) -> object:
    """What a pickle means by a name in a module that is gone."""
    if old_name.startswith("__"):
        raise AttributeError(old_name)
    old_path = f"{old_module}:{old_name}"
    path = _NAMES.get(old_path, f"{_MODULES[old_module]}:{old_name}")
    module, _, name = path.partition(":")
    found = getattr(import_module(f"{_PREFIX}{module}".rstrip(".")), name)
    if old_path in _FIELDS:
        return _converting_to(found, _FIELDS[old_path])
    return found


def _converting_to(cls: type, renamed: dict[str, str]) -> type:
    """A class whose instances turn into those of `cls` as they are unpickled."""
    keys = [field.name for field in fields(cls)] if is_dataclass(cls) else [*renamed.values()]

    class Old:
        def __setstate__(self, state: dict[str, object]) -> None:
            state = {renamed.get(key, key): value for key, value in state.items()}
            self.__class__ = cls
            type(self).__init__(self, **{key: state[key] for key in keys if key in state})

    return Old


def old_names(module: str) -> Callable[[str], object]:
    """The ``__getattr__`` of a module that is gone, or of the package that took its name."""
    return partial(_find, module.removeprefix(_PREFIX))


class _Importer(Loader):
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in _MODULES:
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = old_names(module.__name__)


def install() -> None:
    """Answer for the old paths, after every ordinary importer has failed to."""
    sys.meta_path.append(_Importer())
    for old_name, name in models.RATE_CLASSES.items():
        setattr(rates, old_name, getattr(rates, name))
