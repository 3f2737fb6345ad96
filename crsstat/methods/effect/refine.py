"""Drawing a subgroup well, once there is evidence of one: where its edges lie, and who belongs.

Each step asks whether a richer account of the effect scores more, by evidence less prior cost.
"""

from __future__ import annotations

import numpy as np

from crsstat.methods.effect.gain import gain_searcher
from crsstat.methods.effect.residuals import Residuals
from crsstat.methods.effect.search import Searcher
from crsstat.methods.effect.space import CodedRules

# The score that redrawing the edges may give up: about what a search gains by chasing noise.
_ALLOWANCE = 10.0
# The tilt of a subgroup that stands out among the treated, of which the outcome model takes a part.
_USUAL_TILT = 0.6
# The prior cost of one further slope or level.
_TERM_COST = 2.0
# The z at which a group is clearly harmed, or clearly above average.
_CLEARLY = 2.5


def refine_rules(
    searcher: Searcher, rules: CodedRules, modelled: np.ndarray
) -> tuple[CodedRules, bool]:
    """The subgroup as well as the data can draw it, and whether the effect has further levels."""
    rules, credit = sharpened(searcher, rules, second_start(searcher, rules))
    sparing: CodedRules = ()
    if apart := harm_apart(searcher, rules):
        levelled, rules, sparing = apart
        rules, credit = sharpened(levelled, rules)
    wider = graded(searcher, rules, sparing, modelled, credit)
    return wider or rules, bool(wider or sparing)


def second_start(searcher: Searcher, rules: CodedRules) -> CodedRules:
    """A fresh search that leans on the treated, since weak evidence can mislead the first one."""
    if searcher.value(rules) > 3 * _ALLOWANCE:
        return ()
    scores = searcher.scores
    return searcher.rescored(scores.tilted(_USUAL_TILT * scores.reliability())).completed()


def sharpened(
    searcher: Searcher, rules: CodedRules, *others: CodedRules
) -> tuple[CodedRules, float]:
    """Redraw the edges with the help of the arm in which the subgroup stands out.

    That could mistake a group that only predicts the outcome for one that gains, so the new
    rules must still score about as well on the difference between arms. `others` are further
    starts. The number returned is the evidence that the arm adds.
    """
    scores, options = searcher.scores, []
    for start in dict.fromkeys(filter(None, (rules, *others))):
        leaning = searcher.rescored(scores.tilted(scores.tilt(searcher.space.covered(start))))
        redrawn = leaning.completed(leaning.settled(start))
        if redrawn and searcher.value(redrawn) >= searcher.value(rules) - _ALLOWANCE:
            options.append((leaning, redrawn))
    if not options:
        return searcher.centred(rules), 0.0
    # Each value is a score against the same empty set, so different tilts can be compared.
    leaning, redrawn = max(options, key=lambda option: option[0].value(option[1]))
    redrawn = leaning.centred(redrawn)
    return redrawn, max(leaning.fit(redrawn) - searcher.fit(redrawn), 0.0)


def harm_apart(
    searcher: Searcher, rules: CodedRules
) -> tuple[Searcher, CodedRules, CodedRules] | None:
    """Make one condition a middle level, and search again without it, if three levels score more.

    Such a condition only spares people a harm, so the rules that rest on it hold nobody who gains.
    """
    scores, space = searcher.scores, searcher.space

    def fitted(core: CodedRules, sparing: CodedRules) -> tuple[np.ndarray, float]:
        parts, fit = scores.fitted(space.covered(core), space.covered(core + sparing))
        return parts[:, 1], fit - searcher.strength * space.cost(core + sparing)

    options = [
        (tuple(r for r in rules if all(c.variable != shared.variable for c in r)), ((shared,),))
        for shared in dict.fromkeys(condition for rule in rules for condition in rule)
    ]
    core, sparing = max(options, key=lambda option: fitted(*option)[1])
    lowest = ~space.covered(core + sparing)
    effect, information = scores.excess(lowest) + scores.average, scores.information @ lowest
    harmed = effect * np.sqrt(information) < -_CLEARLY
    if not harmed or (core and fitted(core, sparing)[1] <= searcher.value(rules) - _TERM_COST):
        return None
    # Setting rules aside is safe, as the graded step can bring them back. New ones must pay.
    bar = searcher.value(rules) + (0 if core else _TERM_COST)
    # The second pass knows the middle level without the core that it first held.
    for _ in range(2):
        levelled = searcher.rescored(scores.less(fitted(core, sparing)[0]))
        core = levelled.completed(levelled.settled(core))
    if not core or fitted(core, sparing)[1] <= bar:
        return None
    return levelled, core, sparing


def graded(
    searcher: Searcher, rules: CodedRules, sparing: CodedRules, modelled: np.ndarray, credit: float
) -> CodedRules:
    """Everyone above average, if a middle level or the outcome model's effects add to the rules."""
    scores, space = searcher.scores, searcher.space
    levels = [space.covered(each) for each in dict.fromkeys([rules, rules + sparing])]
    (steps, stepped), (both, fit_both) = scores.fitted(*levels), scores.fitted(*levels, modelled)
    parts, fit_alone = scores.fitted(modelled)
    cost = searcher.strength * space.cost(rules + sparing) - credit
    smooth = parts[:, 0] @ modelled > 0 and fit_alone > max(stepped + _TERM_COST, fit_both) - cost
    if not smooth:
        adds = both[:, -1] @ modelled > 0 and fit_both > stepped + _TERM_COST
        if not adds and not sparing:
            return ()
        parts = both if adds else steps
    effect = parts.sum(axis=1)
    # Beside a harmed group, people whom the treatment does not touch are above average too.
    helps = scores.excess(effect > 0) + scores.average > 0
    threshold = max(-scores.average * helps, 0.0)
    gainer = gain_searcher(searcher.pool, scores, effect, threshold, searcher.strength)
    found = gainer.best_of(gainer.completed(gainer.settled(start)) for start in (rules, sparing))
    # The rows in dispute need only not object, as the first rules were fitted to their noise. Those
    # of a middle level lie at the threshold, where noise picks them, so they must pay for the pick.
    added = searcher.strength * max(space.cost(found) - space.cost(rules + sparing), 0)
    needed = np.sqrt(_CLEARLY**2 + 2 * added) if sparing and not smooth else -_CLEARLY
    agreed = _support(scores, 1.0 * space.covered(found) - levels[0], threshold) > needed
    return gainer.centred(found) if agreed and gainer.fit(found) > gainer.fit(rules) else ()


def _support(scores: Residuals, dispute: np.ndarray, threshold: float) -> float:
    """The z by which the rows that would join (1) or leave (-1) bear the change out."""
    lead = (scores.gain - threshold * scores.information) @ dispute
    return float(lead / np.sqrt(max(scores.information @ dispute**2, 1e-300)))
