"""Annealing over rule sets, with moves on whole rules and on single conditions."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache

import numpy as np

from crsstat.methods.effect_pool import Pool
from crsstat.methods.effect_scores import Objective, Scores
from crsstat.methods.effect_space import HIGH, LOW, MIN_ARM_ROWS, Box, Boxes, Space, Splits

_TOLERANCE = 1e-6
_PROPOSALS = 8
# A rounder cut is preferred unless it is expected to misplace this many times more rows.
_ROUNDING_PRICE = 1.2


def _with(box: Box, *clauses: object) -> Box:
    return tuple(sorted({*box, *clauses}))  # type: ignore[type-var,arg-type]


def _without(items: tuple, position: int) -> tuple:
    return items[:position] + items[position + 1 :]


class Searcher:
    """Maximises `objective - strength * cost`. `visited` lists each rule set that it held."""

    def __init__(
        self, space: Space, pool: Pool, scores: Scores, objective: Objective, strength: float
    ) -> None:
        self.space, self.pool, self.objective, self.strength = space, pool, objective, strength
        self.values = np.column_stack(
            [scores.gain, scores.information, space.mass, space.treated, ~space.treated]
        )
        self.scored = np.ascontiguousarray(self.values[:, :2].T)
        self.visited: list[Boxes] = []
        self.value = cache(self._value)
        self.extended = cache(self._extended)

    def _value(self, boxes: Boxes) -> float:
        gain, information = self.scored @ self.space.covered(boxes)
        return float(self.objective(gain, information)) - self.strength * self.space.cost(boxes)

    def best_of(self, candidates: Iterable[Boxes]) -> Boxes:
        """The first of the best."""
        return max(candidates, key=self.value)

    def scan(self, others: Boxes, box: Box) -> tuple[np.ndarray, Splits]:
        """The value, up to a constant, of adding each possible condition to a box."""
        space = self.space
        covered, rows = space.covered(others), np.flatnonzero(space.box_rows(box))
        values = self.values[rows]
        values[covered[rows], :2] = 0
        base = self.scored @ covered
        whole = values[:, :2].sum(axis=0)
        splits = space.splits(rows, values, self._threshold(*(base + whole / 2), whole))
        gain, information, mass, treated, control = splits.sums
        value = self.objective(base[0] + gain, base[1] + information)
        allowed = (mass >= space.least_mass) & (np.minimum(treated, control) >= MIN_ARM_ROWS)
        allowed &= np.isfinite(space.costs) & (information > 1e-9 * whole[1])
        return np.where(allowed, value - self.strength * space.costs, -np.inf), splits

    def _threshold(self, gain: float, information: float, whole: np.ndarray) -> float:
        """The effect at which a further row neither helps nor harms, to rank levels by."""
        step = 1e-3 * max(information, 1e-300)
        nudge = np.sqrt(step)
        gains = np.array([gain, gain + nudge, gain])
        here, richer, wider = self.objective(gains, information + np.array([0, 0, step]))
        if richer <= here or gain <= 0:
            return float(whole[0] / max(whole[1], 1e-300))
        return float((here - wider) / step * nudge / (richer - here))

    def _extended(self, others: Boxes, box: Box) -> Box | None:
        """The box with its best further condition, if any is allowed."""
        value, splits = self.scan(others, box)
        side, variable, cut = map(int, np.unravel_index(value.argmax(), value.shape))
        if value[side, variable, cut] == -np.inf:
            return None
        return _with(box, self.space.clause_at(splits, side, variable, cut))

    def polished(self, others: Boxes, box: Box) -> Box:
        """Add, drop, swap and move the conditions of one rule until nothing helps."""
        key = tuple(sorted(others))
        improved = True
        while improved:
            improved = False
            stems = [_without(box, position) for position in range(len(box))]
            for stem in stems + [box] * (len(box) < self.space.limits.max_length):
                options = [option for option in (stem, self.extended(key, stem)) if option]
                best = self.best_of([(*others, option) for option in (box, *options)])
                if self.value(best) > self.value((*others, box)) + _TOLERANCE:
                    box, improved = best[-1], True
                    break
        return box

    def settled(self, boxes: Boxes) -> Boxes:
        """Polish or drop each rule in turn until nothing helps."""
        unchanged = 0
        while unchanged < len(boxes):
            others = boxes[1:]
            box = self.polished(others, boxes[0])
            if self.value(others) >= self.value((*others, box)) - _TOLERANCE:
                boxes, unchanged = others, 0
            else:
                boxes, unchanged = (*others, box), unchanged + 1 if box == boxes[0] else 1
        return boxes

    def grown(self, others: Boxes, box: Box = ()) -> Box | None:
        """Lengthen a rule as far as allowed, through steps that do not pay yet, and polish it."""
        stages = [box] if box else []
        while len(box) < self.space.limits.max_length:
            longer = self.extended(tuple(sorted(others)), box)
            if longer is None or longer == box:
                break
            stages.append(box := longer)
        if not stages:
            return None
        return self.polished(others, self.best_of((*others, stage) for stage in stages)[-1])

    def proposals(self, others: Boxes) -> list[Box]:
        """The pool's best additions to a rule set, all scored by one matrix product."""
        pool, covered = self.pool, self.space.covered(others)
        free = self.scored[:, pool.rows] * ~covered[pool.rows] * (len(covered) / len(pool.rows))
        unit = np.abs(free).mean(axis=1, keepdims=True) + 1e-300
        sums = (pool.matrix @ (free / unit).T.astype(np.float32)).T * unit
        value = self.objective(*((self.scored @ covered)[:, None] + sums))
        value = np.where(sums[1] > 0, value, -np.inf)
        ranked = np.argsort(-value, kind="stable")[:_PROPOSALS]
        return [pool.boxes[k] for k in ranked if self.space.allows(pool.boxes[k])]

    def completed(self, boxes: Boxes = ()) -> Boxes:
        """Add rules while they pay, each the better of a mined and a grown one."""
        boxes = self.settled(boxes)
        self.visited.append(boxes)
        while len(boxes) < self.space.max_rules:
            new = [self.polished(boxes, box) for box in self.proposals(boxes)[:1]]
            new += filter(None, [self.grown(boxes)])
            larger = self.best_of([(*boxes, box) for box in new] or [boxes])
            if self.value(larger) <= self.value(boxes) + _TOLERANCE:
                break
            boxes = self.settled(larger)
            self.visited.append(boxes)
        return boxes

    def annealed(self, boxes: Boxes, steps: Iterable[float], rng: np.random.Generator) -> Boxes:
        """Shake the rule set once for each step's heat (from 1 to 0), and return the best."""
        best = boxes
        for heat in steps:
            trial = self.shaken(boxes, rng)
            temperature = max(1.0, 0.01 * abs(self.value(best))) * max(heat, 0.01)
            if self.value(trial) - self.value(boxes) > temperature * np.log(1 - rng.random()):
                boxes = trial
            if self.value(boxes) > self.value(best) + _TOLERANCE:
                best = boxes = self.completed(boxes)
            else:
                self.visited.append(boxes)
        return best

    def shaken(self, boxes: Boxes, rng: np.random.Generator) -> Boxes:
        """Add or replace a rule, from the pool or from one condition of a present rule."""
        clauses = [clause for box in boxes for clause in box]
        if boxes and (len(boxes) == self.space.max_rules or rng.random() < 0.6):
            boxes = _without(boxes, int(rng.integers(len(boxes))))
        if clauses and rng.random() < 0.5:
            start: Box = (clauses[rng.integers(len(clauses))],)
        else:
            proposals = self.proposals(boxes)
            start = proposals[rng.integers(len(proposals))] if proposals else ()
        box = self.grown(boxes, start)
        return self.settled((*boxes, box)) if box else boxes

    def centred(self, boxes: Boxes) -> Boxes:
        """Move each cut from its noisy peak to a round number near its posterior median."""
        for _ in range(len(boxes)):
            others, box = boxes[1:], boxes[0]
            for clause in box:
                if clause.kind not in (LOW, HIGH) or clause not in box:
                    continue
                stem = _without(box, box.index(clause))
                variable = self.space.variables[clause.variable]
                value, splits = self.scan(others, stem)
                value = value[clause.kind, clause.variable, : variable.size - 1]
                if value.max() == -np.inf:
                    continue
                size = splits.sums[1, LOW, clause.variable, : variable.size - 1]
                loss = np.abs(size[:, None] - size) @ np.exp(value - value.max())
                loss[value < value.max() - 3] = np.inf
                near = np.flatnonzero(loss <= _ROUNDING_PRICE * loss.min())
                roundness = variable.roundness or (0.0,) * len(loss)
                cut = max(near.tolist(), key=lambda k: (roundness[k], -loss[k]))
                box = _with(stem, clause._replace(codes=(cut,)))
            boxes = (*others, box)
        return boxes
