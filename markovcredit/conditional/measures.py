"""Changes of measure, as changes of model. Their densities are in `path_density.py`.

See Bielecki and Rutkowski (2003), "Dependent defaults and credit migrations".
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace

from markovcredit._lib.typing import Name, Names
from markovcredit.conditional.names import names_or_none
from markovcredit.errors import InputError, MethodError, listed
from markovcredit.model.dependence import Contagion, Rule, Shock, contagion_pairs, when_states
from markovcredit.model.entities import Part, Pool, as_names
from markovcredit.model.model import Model, as_compiled, unconditional_contagion, with_parts
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import marginal_start


def decouple(model: Model, primary: Names) -> Model:
    """The model in which firms outside `primary` act as if frozen in their starting states.

    They still migrate, and still feel the primary firms. This is the measure Q-hat of Bielecki and
    Rutkowski, and for two firms Q1 (with firm 2 primary). Factors, which are the reference
    filtration, are never frozen. Shocks stay, since no equivalent measure could remove them.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    primary : name or list of names
        The firms whose states go on acting on others.

    Returns
    -------
    Model
        On the same states, under the new measure.

    Notes
    -----
    See section 2.3 of [1]_. `likelihood_ratio` gives the density between the measures.

    References
    ----------
    .. [1] Bielecki, T. R. and Rutkowski, M. (2003). Dependent defaults and credit migrations.
       Version of 11 March 2003.

    Examples
    --------
    >>> decouple(Model.from_matrix([[0.1, 0.4], [0.5, 0.2]], ["1", "2"]), "2").parts
    (Firm('1', 0.1), Firm('2', 0.2), Contagion('2', '1', add=0.4))
    """
    compiled = as_compiled(model)
    kept = {compiled.component(name).name for name in names_or_none(primary, "primary")}
    frozen = {
        name: compiled.starting_position(name, "freezing it needs one state")
        for name in compiled.obligors
        if name not in kept and any(name in other.sources for other in compiled.components)
    }

    pools = [part for part in model.parts if isinstance(part, Pool)]
    for pool in pools:
        if pool.rating is not None and frozen.keys() & {pool.name, *compiled.sources(pool.name)}:
            raise InputError(
                f"contagion from or to the rated pool {pool.name!r} cannot be frozen",
                cure="list its names as RatedFirms",
            )

    pool_names = {pool.name for pool in pools}
    parts: list[Part] = []
    for part in model.parts:
        if isinstance(part, Rule):
            parts.append(_frozen_rule(part, compiled, frozen))
        elif isinstance(part, Contagion):
            parts += _frozen_contagion(part, compiled, frozen, pool_names)
        else:
            parts.append(part)
    return with_parts(model, parts)


def reference_measure(model: Model) -> Model:
    """The model in which no firm feels another: the measure Q of Bielecki and Rutkowski.

    Given the factors, and shocks apart, the firms are independent under it.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.

    Returns
    -------
    Model
        On the same states, with no contagion from firms.

    Notes
    -----
    It is `decouple` with no primary firm: see section 2.3 of [1]_.

    References
    ----------
    .. [1] Bielecki, T. R. and Rutkowski, M. (2003). Dependent defaults and credit migrations.
       Version of 11 March 2003.
    """
    return decouple(model, [])


def _frozen_rule(rule: Rule, compiled: CompiledModel, frozen: Mapping[Name, int]) -> Rule:
    """The rule with the frozen names' states filled in. Its target's own state is not frozen."""
    held = {
        name: compiled.by_name[name].states[frozen[name]]
        for name in rule.depends_on
        if name in frozen and name != rule.target
    }
    if not held:
        return rule
    free = [name for name in rule.depends_on if name not in held]
    return Rule(rule.target, free, _HeldRule(rule.function, rule.depends_on, held))


def _frozen_contagion(
    contagion: Contagion, compiled: CompiledModel, frozen: Mapping[Name, int], pools: set[Name]
) -> Iterator[Contagion]:
    """The contagion pair by pair, with each frozen source's effect made permanent."""
    if frozen.keys().isdisjoint(as_names(contagion.source, "sources")):
        yield contagion
        return
    for source, target in contagion_pairs(contagion, pools):
        if source in frozen and source != target:
            yield from _permanent(contagion, compiled, source, frozen[source], target)
        else:
            yield replace(contagion, source=source, target=target)


def _permanent(
    contagion: Contagion, compiled: CompiledModel, source: Name, position: int, target: Name
) -> Iterator[Contagion]:
    """What a contagion does from one state of its source, made to hold in all of the target's."""
    component = compiled.by_name[source]
    state = component.states[position]
    if contagion.when is None:
        times_active = int(component.defaults[position])
    else:
        times_active = int(state in when_states(contagion, component.states))

    every_state = compiled.by_name[target].states
    for effect in ("add", "multiply", "chain"):
        amount = getattr(contagion, effect)
        repeats = times_active
        if isinstance(amount, Mapping):
            # An amount for one state acts once in it, however many defaults that state has.
            amount = amount.get(state)
            if contagion.when is None:
                repeats = 1
        if amount is not None:
            options = {effect: amount, "moves": contagion.moves, "when": every_state}
            yield from [Contagion(target, target, **options)] * repeats


@dataclass(frozen=True)
class _HeldRule:
    """A rule's function of `names`, some of which are `held` in one state."""

    function: Callable[[dict[Name, Hashable]], object]
    names: tuple[Name, ...]
    held: Mapping[Name, Hashable]

    def __call__(self, states: dict[Name, Hashable]) -> object:
        known = {**states, **self.held}
        return self.function({name: known[name] for name in self.names})

    def __hash__(self) -> int:
        return hash((self.function, self.names))


def survival_measure(model: Model, names: Names) -> Model:
    r"""The model in which `names` never default: the survival measure.

    It is that of Collin-Dufresne, Goldstein and Hugonnier (2004). A payoff that needs the names
    alive is worth its expectation under this model, discounted at their first-default intensity.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    names : name or list of names
        They must be alive at the start. A pool loses none of its names.

    Returns
    -------
    Model
        Without the shocks that name any of them.

    Raises
    ------
    MethodError
        If a shock could still hit others once these had left by an exit such as prepayment.

    Notes
    -----
    With :math:`\tau` their first default, :math:`\lambda` its intensity and E' the expectation
    under the new model [1]_,

    .. math:: E[1\{\tau > t\} f(X_t)] = E'[\exp(-\int_0^t \lambda_u du) f(X_t)].

    References
    ----------
    .. [1] Collin-Dufresne, P., Goldstein, R. and Hugonnier, J. (2004). A general formula for
       valuing defaultable securities. *Econometrica* 72(5), 1377-1407.

    Examples
    --------
    >>> import markovcredit as mc
    >>> model = Model.from_matrix([[0.1, 0.4], [0.5, 0.2]], ["1", "2"])
    >>> mc.default_probability(survival_measure(model, "1"), "1", 5)
    0.0
    """
    compiled = as_compiled(model)
    survivors = [compiled.obligor(name).name for name in as_names(names, "names")]
    for name in survivors:
        (start,) = marginal_start(compiled, {name})
        if start.values[compiled.by_name[name].default_state] != 0:
            raise InputError(f"{name!r} may be in default at the start", cure="use starting_at")

    for shock in compiled.shocks:
        hit = [name for name in shock.members if name in survivors]
        hits_others_too = 0 < len(hit) < len(shock.members)
        if hits_others_too and all(compiled.by_name[name].has_exits for name in hit):
            raise MethodError(
                f"under the survival measure, the shock to {listed(shock.members)} would come only "
                f"after {listed(hit)} had left by another exit, which no Shock describes",
                cure="take the expectation under the model itself, with a payoff of zero in "
                "default",
            )

    def hits_a_survivor(part: Part) -> bool:
        return isinstance(part, Shock) and not set(part.names).isdisjoint(survivors)

    kept = [part for part in model.parts if not hits_a_survivor(part)]
    no_default = [unconditional_contagion(model, name, multiply=0) for name in survivors]
    return with_parts(model, [*kept, *no_default])
