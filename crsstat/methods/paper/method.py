"""Wang and Rudin's own method: its options, and the steps from rows to a rule set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from crsstat.errors import CRSError, check_choice, check_integer, check_number, count
from crsstat.methods.paper import bitsets
from crsstat.methods.paper.annealing import Chain
from crsstat.methods.paper.candidates import Candidates, PoolMethod, doubts
from crsstat.methods.paper.objective import Objective
from crsstat.methods.paper.pool import Pool
from crsstat.methods.prior import BetaBinomial
from crsstat.methods.protocol import Limits, Search, Sweep, Training, warning_fields
from crsstat.parallel import Runtime
from crsstat.rules import RuleSet

# A sweep multiplies β by these powers of e, from almost no charge for a rule to a heavy one.
_STRENGTHS = (-8, -4, 0, 5, 30)
# F has no liking for large subgroups, so further chains use only rules at least this wide.
_WIDTHS = (0.1, 0.2, 0.35, 0.5, 0.65)


@dataclass(frozen=True, kw_only=True)
class Paper(PoolMethod):
    """The method of Wang and Rudin (2022), for a binary outcome without weights.

    Defaults are the paper's, except where docs/paper.md says otherwise.

    Parameters
    ----------
    iterations : int
        Annealing steps.
    q : float
        The probability of taking a random rule in place of the best by Q. 1 is ablation 2.
    substitute : {"both", "Q"}
        What ranks the neighbours: Q alone, as printed; or, on half the moves, their
        likelihood at the current coefficients.
    temperature : float
        B₀, which cools to 1 over the steps.
    C : float
        The size bound at which ADD begins to fade.
    add_probability : {"mended", "printed"}
        ADD has probability (1 - exp(-Σm/C)) / 3, or exp(-Σm/C) / 3 as printed.
    actions : {"guided", "random"}
        Whether a drawn example guides each move. "random" is ablation 1.
    alpha, beta : float or sequence
        The prior on rules: one number, or one for each length. By default β is the number
        of candidates of that length.
    mu, sigma : float or sequence
        The mean and covariance of the normal prior on the intercept, the standardised
        covariates, γ⁰, γ¹ and γ², in that order. `sigma` is a variance, variances or a matrix.
    bins : int
        Numeric covariates are cut into this many equally full ranges.
    trees : int
        Trees in each of the two forests.
    pool_size : int
        N, the most candidate rules that are kept.
    ranking : {"evidence", "effect"}
        Rank rules by the evidence of an above-average effect, taking first those
        in which every condition adds to it; or, as printed, by the effect alone.
    balance : float
        A rule's Hotelling p-value must be above this. 0 turns the test off.
    screen : bool
        False is ablation 3: no balance test and no ranking.
    beam : int, optional
        The most rules of each length that mining keeps and extends. By default it grows
        with `pool_size`.

    Notes
    -----
    The default limits are 3 conditions, a support of 5% and any number of rules. With clusters,
    the search still treats rows as independent. `beam` defaults to twice `pool_size`, or ten times
    without the screen, and to at least 2,000.

    Besides what the options can undo, the candidates depart from the paper in these ways:

    - Only the best `beam` rules of each length are extended, because 50 covariates give millions
      of rules of length 3. Ablation 3 therefore gets an arbitrary sample of them. Small problems
      can use efficient-apriori, and the rest an array miner that gives the same itemsets.
    - A rule must also reach `min_support` among all rows, so that this means the same for every
      method, and have 10 rows in each arm. Of rules that select the same rows, the shortest stays.
    - To bound their cost, Hotelling's test draws at most 2,000 of a rule's rows, and the matching
      estimate ε at most 10,000 rows. It takes one nearest neighbour with ties, like R's Matching.
    - The paper does not specify the forests or the cuts. Here leaves hold at least 5 rows, and a
      tree at most 10,000. A row's own arm is predicted out of bag, so that Z does not echo its
      outcome. Cuts are round numbers near the quintiles.

    The search departs in these:

    - The paper gives B₀ no value. 1, 10 and 100 do about equally well.
    - C is at most the first Σm, or a small pool would hardly ever add a rule.
    - If the drawn example is wrongly covered, REPLACE adds a rule that does not cover it.
    - The empty set always adds, and at `max_rules` ADD becomes REPLACE.
    - The prior is on standardised covariates, so that the rules do not depend on units.
      Coefficients are reported in the user's units.
    - For a frontier, five chains vary β, and five more use only rules of at least 10% to 65%
      support. A weaker prior alone adds rules, but hardly any support.

    Examples
    --------
    >>> Paper(iterations=150, beta=[10, 1000, 100_000]).beta
    (10.0, 1000.0, 100000.0)
    """

    iterations: int = 500
    q: float = 0.2
    substitute: str = "both"
    temperature: float = 100.0
    C: float = 500.0
    add_probability: str = "mended"
    actions: str = "guided"
    alpha: float | Sequence[float] = 1.0
    beta: float | Sequence[float] | None = None
    mu: float | Sequence[float] = 0.0
    sigma: float | Sequence[float] | Sequence[Sequence[float]] = 1.0

    default_limits: ClassVar[Limits] = Limits(max_length=3, max_rules=None, min_support=0.05)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("iterations", self.iterations, 1)
        check_number("q", self.q, 0, 1, closed=True)
        check_number("temperature", self.temperature, 1, closed=True)
        check_number("C", self.C, 0)
        check_choice("add_probability", self.add_probability, ("mended", "printed"))
        check_choice("substitute", self.substitute, ("both", "Q"))
        check_choice("actions", self.actions, ("guided", "random"))
        for name in ("alpha", "mu", "sigma", *(() if self.beta is None else ("beta",))):
            object.__setattr__(self, name, _checked_numbers(name, getattr(self, name)))

    @property
    def name(self) -> str:
        """The word that `method=` takes."""
        return "paper"

    def candidates(self, training: Training, limits: Limits, runtime: Runtime) -> Candidates:
        """Generate the candidate rules, once the priors are known to fit the study."""
        self._check_sizes(training, limits)
        return super().candidates(training, limits, runtime)

    def search(
        self, candidates: Candidates, training: Training, limits: Limits, runtime: Runtime
    ) -> Search:
        """Run Algorithm 1, and return the best rule set that it visits."""
        f = self.objective(candidates.pool, training, limits)
        chain = Chain(self, f, limits.max_rules, runtime.rng("annealing"))
        steps = list(runtime.track(chain.steps(), "Annealing", self.iterations + 1))
        trace = pd.DataFrame(steps).drop(columns=["state", "best_state"])
        trace.insert(0, "step", trace.index)
        trace["n_rules"] = [len(step.state) for step in steps]
        rule_set, last = cache(candidates.pool.rule_set), steps[-1]
        return Search(
            rules=rule_set(last.best_state),
            trace=trace,
            pool=candidates.sizes,
            objective=last.best,
            coefficients=f.coefficients(last.best_state),
            path=tuple(rule_set(step.best_state) for step in steps),
            notes=candidates.notes,
            **warning_fields(candidates.warnings + doubts(rule_set(last.best_state), training)),
        )

    def sweep(self, training: Training, limits: Limits, runtime: Runtime) -> Sweep:
        """Vary the prior and the rules' support, and keep every set that was ever best."""
        candidates = self.candidates(training, limits, runtime)
        settings = [(strength, 0.0) for strength in _STRENGTHS] + [(0, w) for w in _WIDTHS]
        shared = self, candidates.pool, training, limits, runtime
        chains = runtime.map(_best_sets, shared, list(enumerate(settings)), "Priors")
        rule_sets = list(dict.fromkeys(rules for found in chains for rules in found))
        return Sweep(rule_sets, candidates.notes, **warning_fields(candidates.warnings))

    def objective(self, pool: Pool, training: Training, limits: Limits) -> Objective:
        """F for the rule sets of this pool."""
        sizes = np.bincount(pool.lengths - 1, minlength=limits.max_length)
        beta = np.maximum(sizes, 1) if self.beta is None else self.beta
        ones, width = np.ones(limits.max_length), np.ones(training.matrix.shape[1] + 4)
        sigma = np.asarray(self.sigma)
        precision = np.linalg.inv(sigma) if sigma.ndim == 2 else np.diag(width / sigma)
        prior = BetaBinomial(sizes, ones * self.alpha, ones * beta)
        return Objective(training, pool, prior, width * self.mu, precision)

    def _check_sizes(self, training: Training, limits: Limits) -> None:
        terms = training.matrix.shape[1]
        lengths = limits.max_length, "rule length up to max_length"
        coefficients = terms + 4, f"of the intercept, {count(terms, 'covariate term')} and 3 γs"
        wanted = {"alpha": lengths, "beta": lengths, "mu": coefficients, "sigma": coefficients}
        for name, (size, what) in wanted.items():
            value = getattr(self, name)
            if isinstance(value, tuple) and len(value) != size:
                raise CRSError(
                    f"{name} has length {len(value)}. Give one number, or {size}: "
                    f"one for each {what}."
                )


def _best_sets(
    shared: tuple[Paper, Pool, Training, Limits, Runtime], item: tuple[int, tuple[int, float]]
) -> list[RuleSet]:
    (options, pool, training, limits, runtime), (index, (strength, width)) = shared, item
    pool = pool.take(np.flatnonzero(bitsets.size(pool.bits) >= width * pool.rows))
    f = options.objective(pool, training, limits)
    f.prior = replace(f.prior, beta=f.prior.beta * np.exp(strength))
    chain = Chain(options, f, limits.max_rules, runtime.rng("sweep", index))
    states = dict.fromkeys(step.best_state for step in chain.steps())
    return [pool.rule_set(state) for state in states if state]


def _checked_numbers(name: str, value: Any) -> Any:
    """Check a number or an array of them, and freeze it as a float or as tuples."""
    cells = np.array(value, dtype=object)
    is_matrix = name == "sigma" and cells.ndim == 2
    if cells.size == 0 or (cells.ndim > 1 and not is_matrix):
        raise CRSError(f"{name} must be a number or a list of numbers; got {value!r}.")
    for cell in cells.flat:
        check_number(name, cell, -np.inf if is_matrix or name == "mu" else 0)
    numbers = cells.astype(float)
    if not is_matrix:
        return tuple(numbers.tolist()) if numbers.ndim else float(numbers)
    symmetric = numbers.shape == numbers.T.shape and np.allclose(numbers, numbers.T)
    if not symmetric or np.linalg.eigvalsh(numbers)[0] <= 0:
        raise CRSError("sigma must be a covariance matrix: symmetric and positive definite.")
    return tuple(map(tuple, numbers.tolist()))
