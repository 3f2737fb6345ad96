"""Refining a subgroup, once there is evidence of one: where its cuts lie, and who belongs.

The effect is taken to have two levels or three. A last step asks whether it is graded instead.
These steps and their constants are this package's own heuristics. They only choose rules, which are
then tested like any others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from crsstat.methods.effect.gain import gain_searcher
from crsstat.methods.effect.posterior import SURE, Posterior
from crsstat.methods.effect.residuals import Residuals
from crsstat.methods.effect.search import Searcher
from crsstat.methods.effect.space import CodedRules, variables_in

# The tilt of a subgroup that stands out in one arm, of which the outcome model takes a part.
_TILT = 0.6
# The score that refined rules may give up: about what a search gains by chasing noise.
ALLOWANCE = 10.0
# The posterior counts every cut, and so charges this many times what a search does.
_WEIGHING = 1.3
# The prior cost of one further slope or level.
_TERM_COST = 2.0
# The z at which a group is clearly harmed, or clearly above average.
_CLEARLY = 2.5
_MOST_SURE = 0.999


@dataclass(frozen=True)
class Refinement:
    """The rules to print, and the posterior behind them."""

    rules: CodedRules
    posterior: Posterior


class Levels(NamedTuple):
    """The rules of the `top` level, and those that a `middle` level adds to them."""

    top: CodedRules
    middle: CodedRules = ()

    @property
    def upper(self) -> CodedRules:
        """Everyone above the lowest level."""
        return self.top + self.middle


def refine_rules(
    searcher: Searcher, starts: Sequence[CodedRules], even: Residuals, modelled: np.ndarray
) -> list[Refinement]:
    """The subgroup for a graded effect, if it is one, and then for an effect with steps.

    The `even` scores weigh noisy rows no less than others, as a total gain must. `modelled` is the
    outcome model's effect.
    """
    refinement = two_levels(searcher, starts)
    chooser = searcher
    levels = likeliest_levels(searcher, refinement.rules)
    if levels.middle:
        covered = searcher.space.covered
        upper = covered(levels.upper)
        middle = upper & ~covered(levels.top)
        # A middle level joins only if it is clearly above average.
        if not _support(even, 1.0 * middle, _threshold(even, upper)) > _CLEARLY:
            chooser = _without_step(searcher, upper, middle)
            refinement = two_levels(chooser, [chooser.settled(levels.top) or levels.top])
    # What the rules pay for having been chosen, with every cut and rival counted in their favour.
    price = chooser.fit(refinement.rules) - refinement.posterior.log_odds
    wider = graded(searcher, even, refinement, levels, modelled, price)
    return [wider, refinement] if wider else [refinement]


def two_levels(searcher: Searcher, starts: Sequence[CodedRules]) -> Refinement:
    """The posterior's choice, if the effect has one level inside the subgroup and one outside.

    The subgroup may stand out among the treated, among the controls, or in both alike. When it
    does so in one arm, the other's noise need not blur its edges. The data weigh the three.
    """
    scores = searcher.scores
    best = searcher.best_of(starts)
    tilts = _TILT * scores.reliability(), -_TILT * scores.reliability()
    hypotheses = [(searcher, starts)]
    for leaning in (searcher.rescored(scores.tilted(tilt)) for tilt in tilts):
        if leaning.value(best) < searcher.value(best) - ALLOWANCE:
            continue
        candidate = leaning.completed(leaning.settled(best))
        # One arm alone could mistake a group that only predicts the outcome for one that gains.
        if candidate and searcher.value(candidate) >= searcher.value(best) - ALLOWANCE:
            hypotheses.append((leaning, [*starts, candidate]))
    posterior = Posterior([(s.rescored(s.scores, _WEIGHING), start) for s, start in hypotheses])
    return Refinement(posterior.choice(), posterior)


def likeliest_levels(searcher: Searcher, rules: CodedRules) -> Levels:
    """Three levels, if the rest are harmed and a further step pays its prior. Otherwise two.

    People who merely escape a harm would look as if they gained. So the `rules` may be the top
    level, or may hold a middle one too, and the top is then what stands out without the harm.
    """
    scores = searcher.scores
    space = searcher.space
    rest = ~space.covered(rules)
    harm = scores.excess(rest) + scores.average
    if not harm * np.sqrt(scores.information @ rest) < -_CLEARLY:
        return Levels(rules)

    def merit(levels: Levels) -> float:
        fit = scores.fitted(space.covered(levels.top), space.covered(levels.upper))[1]
        return fit - searcher.strength * (space.cost(levels.top) + space.cost(levels.middle))

    def descends(levels: Levels) -> bool:
        top = space.covered(levels.top)
        middle = space.covered(levels.middle) & ~top
        return bool(levels.middle) and scores.excess(middle) < scores.excess(top)

    tops = dict.fromkeys([rules, searcher.rescored(scores.less(harm * rest)).completed()])
    options = [Levels(top, _step_among(searcher, ~space.covered(top))) for top in tops if top]
    return max(filter(descends, options), key=merit, default=Levels(rules))


def _step_among(searcher: Searcher, rows: np.ndarray) -> CodedRules:
    """The one rule that best parts these rows, if it pays its prior."""
    if not searcher.scores.information @ rows > 0:
        return ()
    within = searcher.rescored(searcher.scores.among(rows))
    start = within.extended((), ())
    step = (within.polished((), start),) if start else ()
    return step if step and within.value(step) > 0 else ()


def _without_step(searcher: Searcher, upper: np.ndarray, middle: np.ndarray) -> Searcher:
    """A search for the top level, in scores from which the step up to the middle one is gone."""
    scores = searcher.scores
    return searcher.rescored(scores.less((scores.excess(middle) - scores.excess(~upper)) * upper))


def _threshold(scores: Residuals, upper: np.ndarray) -> float:
    """How far above average an effect must be. Beside the harmed, the untouched are above it."""
    helps = scores.excess(upper) + scores.average > 0
    return max(-scores.average, 0.0) if helps else 0.0


def graded(
    searcher: Searcher,
    scores: Residuals,
    refinement: Refinement,
    levels: Levels,
    modelled: np.ndarray,
    price: float,
) -> Refinement | None:
    """Everyone above average, if a middle level or the outcome model's effects add to the rules."""
    space = searcher.space
    rules = refinement.rules
    rule_sets = list(dict.fromkeys([rules, levels.upper, levels.top])) if levels.middle else [rules]
    masks = [space.covered(rule_set) for rule_set in rule_sets]
    steps, stepped = scores.fitted(*masks)
    both, fit_both = scores.fitted(*masks, modelled)
    parts, fit_alone = scores.fitted(modelled)
    # The outcome model has seen the same noise, so it pays double to add to the steps.
    adds = both[:, -1] @ modelled > 0 and fit_both > stepped + 2 * _TERM_COST
    smooth = parts[:, 0] @ modelled > 0 and fit_alone > max(stepped + _TERM_COST, fit_both) - price
    # A flexible model can mimic three steps, so beside them it must add something.
    smooth &= adds or not levels.middle
    if not smooth:
        if not adds and not levels.middle:
            return None
        parts = both if adds else steps
    effect = parts.sum(axis=1)
    threshold = _threshold(scores, effect > 0)

    gainer = gain_searcher(searcher.pool, scores, effect, threshold, searcher.strength)
    candidate = gainer.best_of(gainer.completed(gainer.settled(start)) for start in rule_sets[:2])
    # This search pays little for a condition, so each covariate must earn its place by itself.
    inclusion = _with_parts_in_effect(searcher, candidate, refinement.posterior.inclusion())
    barred = frozenset(np.flatnonzero(inclusion < SURE).tolist())
    gainer = Searcher(gainer.pool, gainer.scores, gainer.objective, gainer.strength, barred)
    if barred & variables_in(candidate):
        candidate = gainer.completed(gainer.settled(candidate))
    # The rows in dispute need only not object, as the first rules were fitted to their noise. Those
    # of a middle level lie at the threshold, where noise picks them, so they must be clearly above.
    needed = _CLEARLY if levels.middle and not smooth else -_CLEARLY
    agreed = _support(scores, 1.0 * space.covered(candidate) - masks[0], threshold) > needed
    if not agreed or not gainer.value(candidate) > 0 or gainer.fit(candidate) <= gainer.fit(rules):
        return None
    # What a covariate has shown of its part in the effect counts for the rule sets that name it.
    odds = logit(inclusion.clip(0.5, _MOST_SURE))
    return Refinement(
        gainer.centred(candidate), Posterior([(gainer, [candidate])], grows=False, odds=odds)
    )


def _with_parts_in_effect(
    searcher: Searcher, rules: CodedRules, inclusion: np.ndarray
) -> np.ndarray:
    """Raise each doubtful variable's probability to that of the effect depending on it.

    It can show that by a slope, or by what its conditions add to the rest of the rules.
    """
    scores = searcher.scores
    space = searcher.space
    named = variables_in(rules)
    chances = inclusion.copy()
    for variable in named.intersection(np.flatnonzero(inclusion < SURE).tolist()):
        loosened = tuple(tuple(c for c in rule if c.variable != variable) for rule in rules)
        untouched = tuple(rule for rule in rules if rule in loosened)
        slopes = space.ranks[sorted(named - {variable})]
        others = [space.covered(loosened), space.covered(untouched), *slopes]
        slope = scores.fitted(*others, space.ranks[variable])[1]
        step = scores.fitted(*others, space.covered(rules))[1] - _TERM_COST
        evidence = np.logaddexp(slope, step) - scores.fitted(*others)[1]
        chances[variable] = expit(evidence - _TERM_COST - np.log(len(chances)))
    return np.maximum(chances, inclusion)


def _support(scores: Residuals, dispute: np.ndarray, threshold: float) -> float:
    """The z by which the rows that would join (1) or leave (-1) bear the change out.

    For that `dispute` d, (n,), z = Σ d (gain − threshold × information) / √Σ d² information.
    """
    lead = (scores.gain - threshold * scores.information) @ dispute
    return float(lead / np.sqrt(max(scores.information @ dispute**2, 1e-300)))
