"""Drawing a subgroup well, once there is evidence of one: where its edges lie, and who belongs.

The posterior first takes the effect to have two levels. Two steps then ask whether it has more.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from crsstat.methods.effect.gain import gain_searcher
from crsstat.methods.effect.posterior import SURE, Posterior
from crsstat.methods.effect.residuals import Residuals
from crsstat.methods.effect.search import Searcher
from crsstat.methods.effect.space import CodedRules, variables_in

# The tilt of a subgroup that stands out in one arm, of which the outcome model takes a part.
_TILT = 0.6
# The score that redrawn rules may give up: about what a search gains by chasing noise.
ALLOWANCE = 10.0
# The posterior counts every cut, and so charges this many times what a search does.
_WEIGHING = 1.3
# The prior cost of one further slope or level.
_TERM_COST = 2.0
# The z at which a group is clearly harmed, or clearly above average.
_CLEARLY = 2.5


@dataclass(frozen=True)
class Drawing:
    """The rules to print, the posterior behind them, and each variable's probability."""

    rules: CodedRules
    posterior: Posterior
    inclusion: np.ndarray


def refine_rules(
    searcher: Searcher, starts: Sequence[CodedRules], even: Residuals, modelled: np.ndarray
) -> list[Drawing]:
    """The subgroup for a graded effect, if it is one, and then for an effect with steps.

    The `even` scores weigh noisy rows no less than others, as a total gain must. `modelled` is the
    outcome model's effect.
    """
    drawing, chooser = two_levels(searcher, starts), searcher
    spared: CodedRules = ()
    if apart := harm_apart(searcher, drawing.rules):
        levelled, core, spared = apart
        if _holds_untouched(searcher, drawing.rules, core):
            drawing, chooser = two_levels(levelled, [core]), levelled
    # What the rules pay for having been chosen, with every cut and rival counted in their favour.
    price = chooser.fit(drawing.rules) - drawing.posterior.log_odds
    wider = graded(searcher, even, drawing, spared, modelled, price)
    return [wider, drawing] if wider else [drawing]


def two_levels(searcher: Searcher, starts: Sequence[CodedRules]) -> Drawing:
    """The posterior's choice, if the effect has one level inside the subgroup and one outside.

    The subgroup may stand out among the treated, among the controls, or in both alike. When it
    does so in one arm, the other's noise need not blur its edges. The data weigh the three.
    """
    scores, best = searcher.scores, searcher.best_of(starts)
    tilts = _TILT * scores.reliability(), -_TILT * scores.reliability()
    accounts = [(searcher, starts)]
    for leaning in (searcher.rescored(scores.tilted(tilt)) for tilt in tilts):
        if leaning.value(best) < searcher.value(best) - ALLOWANCE:
            continue
        found = leaning.completed(leaning.settled(best))
        # One arm alone could mistake a group that only predicts the outcome for one that gains.
        if found and searcher.value(found) >= searcher.value(best) - ALLOWANCE:
            accounts.append((leaning, [*starts, found]))
    posterior = Posterior([(each.rescored(each.scores, _WEIGHING), s) for each, s in accounts])
    return Drawing(posterior.choice(), posterior, posterior.inclusion())


def harm_apart(
    searcher: Searcher, rules: CodedRules
) -> tuple[Searcher, CodedRules, CodedRules] | None:
    """Where the rest are harmed: a search without the harm, the helped, and those who are spared.

    People who merely escape a harm would otherwise look as if they gained. None unless the data
    show such a middle level.
    """
    scores, space = searcher.scores, searcher.space
    rest = ~space.covered(rules)
    harm = scores.excess(rest) + scores.average
    if not harm * np.sqrt(scores.information @ rest) < -_CLEARLY:
        return None
    levelled = searcher.rescored(scores.less(harm * rest))
    core = levelled.completed()
    remaining = scores.among(~space.covered(core))
    if not core or not remaining.information.any():
        return None
    others = searcher.rescored(remaining)
    spared = others.extended((), ())
    if spared is None or others.value((spared,)) <= 0:
        return None
    lowest = ~space.covered((*core, spared))
    harm = scores.excess(lowest) + scores.average
    # The first rules were fitted to noise as well, and the spared give a cleaner edge to the harm.
    levelled = searcher.rescored(scores.less(harm * lowest))
    return levelled, levelled.settled(core) or core, (spared,)


def _holds_untouched(searcher: Searcher, rules: CodedRules, core: CodedRules) -> bool:
    """Whether those whom the rules add to the core gain less than half of what it does."""
    scores, inside = searcher.scores, searcher.space.covered(core)
    added = searcher.space.covered(rules) & ~inside
    return _support(scores, 1.0 * added, (scores.excess(inside) - scores.average) / 2) < 0


def graded(
    searcher: Searcher,
    scores: Residuals,
    drawing: Drawing,
    spared: CodedRules,
    modelled: np.ndarray,
    price: float,
) -> Drawing | None:
    """Everyone above average, if a middle level or the outcome model's effects add to the rules."""
    space, rules = searcher.space, drawing.rules
    levels = [space.covered(each) for each in dict.fromkeys([rules, rules + spared])]
    (steps, stepped), (both, fit_both) = scores.fitted(*levels), scores.fitted(*levels, modelled)
    parts, fit_alone = scores.fitted(modelled)
    smooth = parts[:, 0] @ modelled > 0 and fit_alone > max(stepped + _TERM_COST, fit_both) - price
    if not smooth:
        # The outcome model has seen the same noise, so it pays double to add to the rules.
        adds = both[:, -1] @ modelled > 0 and fit_both > stepped + 2 * _TERM_COST
        if not adds and not spared:
            return None
        parts = both if adds else steps
    effect = parts.sum(axis=1)
    # Beside a harmed group, people whom the treatment does not touch are above average too.
    helps = scores.excess(effect > 0) + scores.average > 0
    threshold = max(-scores.average, 0.0) if helps else 0.0

    gainer = gain_searcher(searcher.pool, scores, effect, threshold, searcher.strength)
    starts = dict.fromkeys([rules, rules + spared])
    found = gainer.best_of(gainer.completed(gainer.settled(start)) for start in starts)
    # This search pays little for a condition, so each covariate must earn its place by itself.
    inclusion = _with_parts_in_effect(searcher, found, drawing.inclusion)
    barred = frozenset(np.flatnonzero(inclusion < SURE).tolist())
    gainer = Searcher(gainer.pool, gainer.scores, gainer.objective, gainer.strength, barred)
    if barred & variables_in(found):
        found = gainer.completed(gainer.settled(found))
    # The rows in dispute need only not object, as the first rules were fitted to their noise. Those
    # of a middle level lie at the threshold, where noise picks them, so they must pay for the pick.
    added = searcher.strength * max(space.cost(found) - space.cost(rules + spared), 0)
    needed = np.sqrt(_CLEARLY**2 + 2 * added) if spared and not smooth else -_CLEARLY
    agreed = _support(scores, 1.0 * space.covered(found) - levels[0], threshold) > needed
    if not agreed or not gainer.value(found) > 0 or gainer.fit(found) <= gainer.fit(rules):
        return None
    return Drawing(gainer.centred(found), Posterior([(gainer, [found])], grows=False), inclusion)


def _with_parts_in_effect(
    searcher: Searcher, rules: CodedRules, inclusion: np.ndarray
) -> np.ndarray:
    """Raise each doubtful variable's probability to that of the effect depending on it.

    It can show that by a slope, or by what its conditions add to the rest of the rules.
    """
    scores, space, named = searcher.scores, searcher.space, variables_in(rules)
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
    """The z by which the rows that would join (1) or leave (-1) bear the change out."""
    lead = (scores.gain - threshold * scores.information) @ dispute
    return float(lead / np.sqrt(max(scores.information @ dispute**2, 1e-300)))
