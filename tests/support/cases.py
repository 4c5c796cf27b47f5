"""A small model for every kind of part and rate, and its distribution by an obvious route.

Each has a firm "A" and a name "X", and may have a third firm "F". Its twin is the same model in
parts that `reference` can read.
"""

from functools import cache

import numpy as np
import sympy
from scipy.integrate import solve_ivp

import markovcredit as mc
from tests.support import reference

T, R = 2.0, 0.03
SYMBOL = sympy.Symbol("a")
RATES = {
    "number": 0.2,
    "steps": mc.Steps([1], [0.1, 0.3]),
    "function": lambda t: 0.1 + 0.1 * t,
    "expression": sympy.Rational(1, 10) + sympy.Symbol("t") / 10,
    "symbol": SYMBOL,
}


FLOWING = ("function", "expression")


def grades(rate):
    return mc.Chain({("hi", "lo"): rate, ("lo", "hi"): 0.1, ("lo", "D"): 0.4, ("hi", "D"): 0.05})


def loans(rate):
    transitions = {
        ("hi", "Prepaid"): 0.5,
        ("hi", "lo"): rate,
        ("lo", "D"): 0.4,
        ("lo", "Prepaid"): 0.1,
    }
    return mc.Chain(transitions, ["hi", "lo", "D", "Prepaid"])


def economy(rate):
    return mc.Factor("E", mc.Chain({("up", "down"): rate, ("down", "up"): 0.5}), "up")


def rule(rate):
    return mc.Rule("X", ["A"], lambda states: rate if states["A"] == "N" else 0.6)


FIRM, HURTS = mc.Firm("X", 0.15), mc.Contagion("X", "A", add=0.25)
PARTS = {
    "firm": lambda r: [mc.Firm("X", r), HURTS],
    "rated firm": lambda r: [mc.RatedFirm("X", grades(r), "hi"), HURTS],
    "pool": lambda r: [mc.Pool("X", 2, [r, 0.5]), HURTS],
    "rated pool": lambda r: [mc.Pool("X", 2, grades(r), "hi"), HURTS],
    "factor": lambda r: [FIRM, economy(r), mc.Contagion("E", ["A", "X"], when="down", add=0.2)],
    "add": lambda r: [FIRM, mc.Contagion("A", "X", add=r), HURTS],
    "multiply": lambda r: [FIRM, mc.Contagion("A", "X", multiply=r), HURTS],
    "swap": lambda r: [
        mc.RatedFirm("X", grades(0.1), "hi"),
        mc.Contagion("A", "X", chain=grades(r)),
    ],
    "shock": lambda r: [FIRM, mc.Shock(["A", "X"], r)],
    "driven shock": lambda r: [FIRM, economy(0.3), mc.Shock(["A", "X"], {"down": r}, given="E")],
    "shock and exit": lambda r: [mc.RatedFirm("X", loans(0.3), "hi"), mc.Shock(["A", "X"], r)],
    "rule": lambda r: [FIRM, rule(r)],
}


TWINS = ["X", "Y"]
TWINS_HURT = mc.Contagion(TWINS, "A", add=0.25)


def twin_parts(kind, rate):
    if kind != "rated pool":
        return PARTS[kind](rate)
    return [*(mc.RatedFirm(name, grades(rate), "hi") for name in TWINS), TWINS_HURT]


def model_of(parts, third):
    """The model of A and some parts; and of F, if `third` says what it does.

    A "driven" F is hurt by A, so an X that acts on A is a driver. A "driving" F hurts the others,
    and X no longer acts on A, so X is driven.
    """
    parts = [mc.Firm("A", 0.1), *parts]
    if third == "driven":
        parts += [mc.Firm("F", 0.12), mc.Contagion("A", "F", add=0.4)]
    elif third == "driving":
        parts = [part for part in parts if part is not HURTS and part is not TWINS_HURT]
        others = reference.obligors(mc.Model(parts))
        parts += [mc.Firm("F", 0.12), mc.Contagion("F", others, add=0.4)]
    return mc.Model(parts)


class Obvious:
    """The distribution of a twin, from the reference generator and an ODE solver.

    `distribution` is by joint state at the horizon. So are `a` and `x`, the shares of the names A
    and X that are in default, and `count`, the number of all defaults. Such a vector is a *level*.
    """

    def __init__(self, twin):
        self.model = twin
        entities = reference.entities(twin)
        obligors = reference.obligors(twin)
        # By the model's names: the twin's, their number of obligors, and the share in default.
        self.members = {name: [name] for name in obligors if name != "Y"}
        self.members["X"] = [name for name in obligors if name in TWINS]
        self.sizes = {}
        self.shares = {}
        for name, members in self.members.items():
            self.sizes[name] = sum(getattr(entities[each], "size", 1) for each in members)
            self.shares[name] = np.mean([reference.defaulted(twin, x) for x in members], axis=0)
        self.a = self.shares["A"]
        self.x = self.shares["X"]
        self.names = sum(self.sizes.values())
        self.count = sum(map(self.defaults, self.members))

        # Within each year, every generator here is linear in time.
        self._ends = [[reference.generator(self.model, k + h) for h in (0, 0.5)] for k in (0, 1)]
        self.matrices, self._paths = [np.eye(len(self.a))], []
        for k in (0, 1):
            path = solve_ivp(
                lambda t, p, k=k: (p.reshape(len(self.a), -1) @ self.generator(t, k)).ravel(),
                (k, k + 1),
                self.matrices[-1].ravel(),
                "DOP853",
                dense_output=True,
                rtol=1e-12,
                atol=1e-14,
            )
            self._paths.append(path.sol)
            self.matrices.append(path.y[:, -1].reshape(len(self.a), -1))
        self.start = reference.start(self.model)
        self.distribution = self.start @ self.matrices[-1]

    def defaults(self, name):
        """In each state, how many obligors of a firm or pool are in default."""
        return np.rint(self.sizes[name] * self.shares[name]).astype(int)

    def start_in_default(self, name, obligors):
        """The number of the starting state, but with so many of a name's obligors in default."""
        entities = reference.entities(self.model)
        states = reference.joint_states(self.model)
        state = dict(states[np.argmax(self.start)])
        for member in self.members[name][:obligors]:
            part = entities[member]
            state[member] = obligors if isinstance(part, mc.Pool) else reference.default_state(part)
        return states.index(state)

    def bumped(self, name, size):
        """The same, with a name's own default intensity higher by `size`."""
        source = "X" if name == "A" else "A"
        always = reference.local_states(reference.entities(self.model)[source])
        bump = mc.Contagion(source, self.members[name], when=always, add=size)
        return Obvious(mc.Model([*self.model.parts, bump]))

    def generator(self, t, year=None):
        year = min(int(t), 1) if year is None else year
        first, middle = self._ends[year]
        return first + 2 * (t - year) * (middle - first)

    def matrix(self, t):
        return self._paths[min(int(t), 1)](t).reshape(len(self.a), -1)

    def across(self, begin, end):
        return np.linalg.solve(self.matrix(begin), self.matrix(end))

    def integral(self, function):
        nodes, weights = np.polynomial.legendre.leggauss(12)
        times = np.concatenate([(nodes + 1) / 2, (nodes + 3) / 2])
        values = [np.exp(-R * t) * function(self.start @ self.matrix(t), t) for t in times]
        return np.tile(weights / 2, 2) @ values

    def annuity(self, notional):
        return self.integral(lambda distribution, _: distribution @ notional)

    def rise(self, level):
        """The present value of every rise of a level."""
        return self.integral(lambda distribution, t: distribution @ self.generator(t) @ level)

    def spread(self, lost, notional):
        """The par spread of protection on the level `lost`, paid continuously on `notional`."""
        return self.rise(lost) / self.annuity(notional)

    def swap_values(self, lost, spread, t=0.0):
        """By the state at t < 1: the value then of protection on `lost`, paid for on the rest."""
        nodes, weights = np.polynomial.legendre.leggauss(12)
        total = 0.0
        for begin, end in [(t, 1), (1, T)]:
            half = (end - begin) / 2
            for u, weight in zip(begin + half * (nodes + 1), half * weights):
                flow = self.generator(u) @ lost - spread * (1 - lost)
                total += weight * np.exp(-R * (u - t)) * self.matrix(u) @ flow
        return np.linalg.solve(self.matrix(t), total)

    def tranche_loss(self):
        return np.clip((0.6 * self.count / self.names - 0.1) / 0.4, 0, 1)

    def tranche(self):
        lost = self.tranche_loss()
        return self.spread(lost, 1 - lost)

    def risky_spread(self):
        paid = 0.6 * (self.a > self.a[:, None]) * (1 - self.x)
        protection = self.integral(
            lambda distribution, t: distribution @ (self.generator(t) * paid).sum(axis=1)
        )
        return protection / self.annuity((1 - self.a) * (1 - self.x))

    def correlation(self, names=("A", "X")):
        first, second = (self.shares[name] for name in names)
        p = self.distribution @ first
        q = self.distribution @ second
        return (self.distribution @ (first * second) - p * q) / np.sqrt(p * (1 - p) * q * (1 - q))

    def seen_alive(self):
        distribution = (self.start @ self.matrix(1)) * (1 - self.a)
        return distribution / distribution.sum() @ self.across(1, T) @ self.x

    def joint_density(self):
        def flow(share, t):
            return self.generator(t) * np.maximum(share - share[:, None], 0)

        first = self.start @ self.matrix(0.5) @ flow(self.a, 0.5)
        return (first @ self.across(0.5, 1.5) @ flow(self.x, 1.5)).sum()


@cache
def obvious_distribution(kind, rate, third):
    return Obvious(model_of(twin_parts(kind, RATES[rate]), third))


@cache
def case(kind, rate, third=None):
    same_numbers = {"symbol": "number", "expression": "function"}.get(rate, rate)
    model = model_of(PARTS[kind](RATES[rate]), third)
    return model, obvious_distribution(kind, same_numbers, third)
