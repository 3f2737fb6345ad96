"""What the posterior says of the printed rules, in the user's columns and fit for saving."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from crsstat.methods.effect.posterior import pattern_of
from crsstat.methods.effect.refine import Refinement
from crsstat.methods.effect.residuals import Residuals
from crsstat.methods.effect.space import CodedCondition, CodedRules, has_cut, variables_in
from crsstat.records import CUT_LEVEL, CertaintyFindings, CutRange

_MOST_RIVALS = 10
# A rival or a near copy with a smaller chance than this is not worth a mention.
_MENTIONED = 0.01
# A step's cut was fitted to the noise, so a slope with this much less evidence is as likely.
_NEARLY_AS_WELL = 2.0


def certainty_of(
    rules: CodedRules, refinement: Refinement, refinements: Sequence[Refinement], scores: Residuals
) -> CertaintyFindings:
    """How sure these rules are. They may be a plainer form of the `refinement`'s own.

    The cuts' ranges allow for all the `refinements`.
    """
    posterior = refinement.posterior
    space = refinement.posterior.space
    names = [variable.name for variable in space.variables]
    conditions = list(dict.fromkeys(condition for rule in rules for condition in rule))
    rivals = [rival for rival in posterior.patterns[:_MOST_RIVALS] if rival.chance >= _MENTIONED]
    draws = posterior.draws
    used = list(dict.fromkeys(c for draw in draws for rule in draw for c in rule))
    position = {condition: place for place, condition in enumerate(used)}
    named = variables_in(rules)
    inclusion = posterior.inclusion()
    return CertaintyFindings(
        variables=pd.Series(inclusion, index=names),
        cuts=tuple(_cut_range(c, refinements, scores) for c in conditions if has_cut(c)),
        rivals=tuple(
            space.rule_set(
                rules if rival.pattern == pattern_of(rules) else posterior.centred(rival.pattern)
            )
            for rival in rivals
        ),
        rival_chances=tuple(rival.chance for rival in rivals),
        near_copies=tuple(
            (names[variable], names[copy])
            for variable in sorted(named)
            for copy in space.near_copies(variable)
            if copy not in named and inclusion[copy] >= _MENTIONED
        ),
        conditions=tuple(map(space.condition, used)),
        draws=tuple(tuple(tuple(map(position.__getitem__, r)) for r in draw) for draw in draws),
    )


def _cut_range(
    condition: CodedCondition, refinements: Sequence[Refinement], scores: Residuals
) -> CutRange:
    """The equal-tailed `CUT_LEVEL` posterior interval of one cut, over all the refinements.

    It is widened, by this package's own heuristics, for a possible slope and for binned values.
    """
    space = refinements[0].posterior.space
    tail = (1 - CUT_LEVEL) / 2
    variable = space.variables[condition.variable]
    cuts = [condition.codes[0]]
    for refinement in refinements:
        if (chances := refinement.posterior.cut_distribution(condition)).any():
            cuts += np.searchsorted(chances.cumsum()[:-1], [tail, 1 - tail]).tolist()
    # If the effect may be a slope, the cut's place is where that crosses the average.
    step = space.rows(condition)
    slope = space.ranks[condition.variable]
    if scores.fitted(slope)[1] > scores.fitted(step)[1] - _NEARLY_AS_WELL:
        codes = space.columns[condition.variable]
        middle = int(np.median(codes[codes < variable.size]))
        cuts.append(int(np.clip(cuts[0], middle - 1, middle)))
    # Where the values were binned, the truth can lie anywhere up to the next cut.
    reach = int(variable.is_binned)
    low, high = np.clip([min(cuts) - reach, max(cuts) + reach], 0, variable.size - 2)
    return CutRange(space.condition(condition), variable.values[low], variable.values[high])
