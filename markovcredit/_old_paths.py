"""The paths under which release 0.1.0 pickled its objects, so that those pickles still open.

Public classes now pickle under their public paths. Add to these tables before moving or renaming
a private class or function that a pickle can hold; tests/test_pickles.py fails until you do.
"""

import sys
from dataclasses import fields, is_dataclass
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from markovcredit import rates

# Each module that is gone, and where to look for what it held, if that is not exported.
_MODULES = {
    **dict.fromkeys(["laws", "laws.plans", "laws.portfolio", "laws.transition"], "results"),
    **dict.fromkeys(["laws.truncation", "laws.distribution", "simulation.result"], "results"),
    **dict.fromkeys(["pricing.prices", "pricing.matching", "estimate.interaction"], "results"),
    **dict.fromkeys(["pricing.bonds", "pricing.swaps", "pricing.baskets"], ""),
    "pricing.claims": "pricing",
    "estimate.fits": "estimate.results",
    "estimate.maximum": "estimate.mle",
    "laws.times": "_lib.time_grid",
    "model.component": "statespace.component",
    "model.flatten": "model.joint_chain",
    "model.form": "statespace.compiled_model",
    "model.generator": "statespace.generator",
    "model.histories": "statespace.paths",
    "model.links": "model.dependence",
    "model.parts": "model.entities",
    "model.signs": "statespace.nonnegativity",
}
_CLASSES = {"Form": "CompiledModel", "JointDefault": "CompiledShock", "Times": "TimeGrid"}
_RATES = {"Together": "SharedRates", "Restart": "TimeShift"}
_RATES |= {"_Then": "_AffineRate", "_Later": "_ShiftedRate"}
_FIELDS = {
    "Component": {
        "names": "n_obligors",
        "own": "base_rates",
        "count": "multiplicity",
        "effects": "links",
    },
    "Effect": {"times": "multiplicity", "chosen": "move_mask"},
    "CompiledModel": {},
    "Distribution": {"_form": "_compiled"},
    "Simulation": {"_form": "_compiled"},
    "JointSchedule": {"form": "compiled"},
}


def _find(module: str, name: str) -> Any:
    module = "statespace.effects" if name == "Effect" else module
    found = getattr(import_module(f"markovcredit.{module}".rstrip(".")), _CLASSES.get(name, name))
    if getattr(found, "__name__", "") not in _FIELDS:
        return found
    renamed = _FIELDS[found.__name__]

    class Old:
        def __setstate__(self, state: dict[str, Any]) -> None:
            # Made anew from its fields, which drops whatever it had cached.
            state = {renamed.get(key, key): value for key, value in state.items()}
            keys = [x.name for x in fields(found)] if is_dataclass(found) else renamed.values()
            self.__class__ = found
            found.__init__(self, **{key: state[key] for key in keys if key in state})

    return Old


class _Importer:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        old = name.startswith("markovcredit.") and name.partition(".")[2] in _MODULES
        return ModuleSpec(name, self, is_package=True) if old else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_find, _MODULES[module.__name__.partition(".")[2]])


def install() -> None:
    """Answer for the old paths, after every ordinary importer has failed to."""
    sys.meta_path.append(_Importer())
    vars(rates).update({old: getattr(rates, new) for old, new in _RATES.items()})
