"""Where the classes of models, instruments and their answers were, in released pickles."""

MODULES = {
    "laws": "results",
    "laws.distribution": "results",
    "laws.plans": "results",
    "laws.portfolio": "results",
    "laws.times": "_lib.time_grid",
    "laws.transition": "results",
    "laws.truncation": "results",
    "model.component": "statespace.component",
    "model.flatten": "model.joint_chain",
    "model.form": "statespace.compiled_model",
    "model.generator": "statespace.generator",
    "model.histories": "statespace.paths",
    "model.links": "model.dependence",
    "model.parts": "model.entities",
    "model.signs": "statespace.nonnegativity",
    "pricing.baskets": "",
    "pricing.bonds": "",
    "pricing.claims": "pricing",
    "pricing.curves": "",
    "pricing.matching": "results",
    "pricing.prices": "results",
    "pricing.swaps": "",
    "simulation.result": "results",
    "symbolic.exponentials": "symbolic.roots",
}
NAMES = {
    "laws.times:Times": "_lib.time_grid:TimeGrid",
    "model.component:Effect": "statespace.effects:Effect",
    "model.component:JointDefault": "statespace.component:CompiledShock",
    "model.form:Form": "statespace.compiled_model:CompiledModel",
}
FIELDS: dict[str, dict[str, str]] = {
    "laws.distribution:Distribution": {"_form": "_compiled"},
    "model.component:Component": {
        "names": "n_obligors",
        "own": "base_rates",
        "count": "multiplicity",
        "effects": "links",
    },
    "model.component:Effect": {"times": "multiplicity", "chosen": "transition_mask"},
    "model.form:Form": {},
    "model.generator:JointSchedule": {"form": "compiled"},
    "simulation.result:Simulation": {"_form": "_compiled"},
}
# `rates` is still there, so it is given these old names outright.
RATE_CLASSES = {
    "Restart": "TimeShift",
    "Together": "SharedRates",
    "_Later": "_ShiftedRate",
    "_Then": "_AffineRate",
}
