"""Every check for a mistake, in the order in which a user should mend them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from crsstat.designs.protocol import Design, Nuisance
from crsstat.errors import prefixed
from crsstat.mistakes.attrition import on_attrition
from crsstat.mistakes.duplicates import on_duplicates
from crsstat.mistakes.durations import on_durations
from crsstat.mistakes.items import on_lost_items, on_opposed_items
from crsstat.mistakes.omitted import on_omitted
from crsstat.mistakes.post_treatment import on_post_treatment
from crsstat.mistakes.propensity import on_propensity
from crsstat.mistakes.take_up import on_take_up
from crsstat.study.study import Study


def find_mistakes(
    study: Study,
    design: Design,
    nuisance: Nuisance,
    ids: Sequence[np.ndarray],
    labels: Mapping[str, str],
) -> Iterator[str]:
    """Warnings that name a cause and a remedy. They read all rows, and steer no search."""
    yield from on_duplicates(study, nuisance.propensity, ids)
    yield from on_durations(study.sample, labels)
    yield from on_opposed_items(study.sample)
    yield from on_lost_items(study.sample, nuisance.propensity, design.blocks)
    yield from on_take_up(study.sample, nuisance.propensity, design.blocks)
    for words, assigned, sample in study.sample.by_arm():
        for message in (*on_attrition(assigned), *on_propensity(sample, design.blocks)):
            yield prefixed(words, message)
    yield from on_post_treatment(study, design.blocks)
    yield from on_omitted(study.sample, nuisance, design.blocks)
