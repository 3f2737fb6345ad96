"""Second looks at the default method's best split: who belongs in it, and where its edges lie."""

from __future__ import annotations

from itertools import islice

import numpy as np

from crsstat.methods.effect_scores import Scores, contrast
from crsstat.methods.effect_search import Searcher
from crsstat.methods.effect_space import Boxes

# The log posterior that shaping may give up: about what a search gains by chasing noise.
_ALLOWANCE = 10.0
# Above this log posterior, the first search does not need a second start.
_OVERWHELMING = 100.0
# The tilt of a subgroup that stands out among the treated, after the nuisance model has
# absorbed part of it.
_USUAL_TILT = 0.6
# The share of its evidence that narrowing must add, with and without a harmed group. An
# effect that merely slopes adds about a third.
_CLIFF, _SHEER_CLIFF = 0.35, 0.6


def _rescored(searcher: Searcher, scores: Scores) -> Searcher:
    evidence = contrast(scores.information.sum())
    return Searcher(searcher.space, scores, evidence, searcher.strength, searcher.pool_size)


def shaped(searcher: Searcher, boxes: Boxes) -> Boxes:
    """Redraw the subgroup with the help of the arm in which it stands out.

    That could mistake a group that only predicts the outcome for one that gains, so the
    new rules must still score about as well as the old on the difference between arms.
    """
    scores, space = searcher.scores, searcher.space
    floor = searcher.value(boxes) - _ALLOWANCE
    options = [(searcher, boxes)]

    def redraw(tilt: float, start: Boxes) -> bool:
        shaper = _rescored(searcher, scores.tilted(tilt))
        redrawn = shaper.completed(shaper.settled(start), spare=1)
        if sound := bool(redrawn) and searcher.value(redrawn) >= floor:
            options.append((shaper, redrawn))
        return sound

    def best() -> tuple[Searcher, Boxes]:
        # Each value is a log posterior against the same empty set, so tilts can be compared.
        return max(options, key=lambda option: option[0].value(option[1]))

    if searcher.value(boxes) < _OVERWHELMING:
        redraw(_USUAL_TILT * scores.reliability(), ())
    for start in dict.fromkeys([boxes, best()[1]]):
        if start:
            tilt = scores.tilt(space.covered(start))
            _ = redraw(tilt, start) or redraw(tilt / 2, start)
    shaper, boxes = best()
    return shaper.centred(boxes)


def narrowed(searcher: Searcher, boxes: Boxes) -> tuple[Searcher, Boxes] | None:
    """The helped group, if the best split only parts a harmed group from everyone else.

    The search runs again as if those outside had an ordinary effect (the average, or none
    if that is higher), and its answer stands if it fits those inside far better.
    """
    space, scores = searcher.space, searcher.scores
    inside = space.covered(boxes)
    helps = scores.excess(inside) + scores.average > 0
    ordinary = max(0.0, -scores.average) if helps else 0.0
    narrower = _rescored(searcher, scores.levelled(~inside, ordinary))
    found = narrower.settled(boxes)
    if not found or narrower.value(boxes) < _OVERWHELMING:
        found = narrower.best_of([found, narrower.completed()])
    if not found or np.mean(inside[space.covered(found)]) < 0.5:
        return None
    harmed = scores.excess(~inside) + scores.average < 0
    price = searcher.strength * min(space.cost((box,)) for box in found)
    pays = narrower.value(found) - narrower.value(boxes) > price
    cliff = narrower.fit(boxes) < (1 - (_CLIFF if harmed else _SHEER_CLIFF)) * narrower.fit(found)
    return (narrower, found) if pays and cliff else None


def evened(searcher: Searcher, boxes: Boxes) -> tuple[Searcher, Boxes]:
    """Search again with a harmed group outside the subgroup raised to the others' effect.

    Beside the harmed, people whom the treatment does not touch look as if they gained.
    """
    space, scores = searcher.space, searcher.scores
    outside = ~space.covered(boxes)
    if scores.excess(outside) + scores.average >= 0:
        return searcher, boxes
    mirror = _rescored(searcher, scores.mirrored(outside))
    worst = [(mirror.polished((), box),) for box in islice(mirror.proposals(()), 1)]
    if not worst or mirror.value(worst[0]) <= 0:
        return searcher, boxes
    harmed = outside & space.covered(worst[0])
    gap = scores.excess(outside & ~harmed) - scores.excess(harmed)
    searcher = _rescored(searcher, scores.raised(harmed, gap))
    return searcher, searcher.settled(boxes) or boxes
