"""Rows that repeat others, as after a bad merge or from stacked imputations."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from crsstat.errors import DuplicateRowsWarning, Note, count
from crsstat.mistakes.evidence import ranges, strata_of
from crsstat.nuisance.within import group_means
from crsstat.study.row_arguments import combined_codes
from crsstat.study.sample import Sample
from crsstat.study.study import Study

# Fewer repeats than this can neither be told from chance nor matter.
_ENOUGH = 15
# Copies are suspected when chance should have made this many times more exceptions.
_TIMES_FEWER = 4
# A measure on which two people agree less often than this would not repeat if taken again.
_RARE_TIES = 0.05


def on_duplicates(
    study: Study, propensity: np.ndarray, ids: Sequence[np.ndarray]
) -> Iterator[Note]:
    """A warning of more identical rows than chance gives. Repeats within a cluster are fine."""
    sample = study.sample
    columns = [column for _, column in sample.frame.items()]
    alike = combined_codes([*columns, pd.Series(sample.outcome)])
    if len(alike) - alike.max() <= _ENOUGH:
        return
    same = strata_of(len(sample), alike, sample.treated)
    rows = np.arange(len(sample))
    if sample.clusters is not None:
        yield from _on_stacked(sample, sample.clusters, same)
        rows = np.unique(strata_of(len(sample), same, sample.clusters), return_index=True)[1]
    if named := [codes for codes in ids if _ids_repeat_whole(codes[rows], same[rows])]:
        same = strata_of(len(sample), same, named[0])
    elif not _all_multiples(same[rows]):
        chance = _chance_given_outcome(sample.treated, sample.outcome, propensity)
        if not _keep_to_one_arm(alike[rows], sample.treated[rows], chance[rows]):
            return
    repeats = len(same) - len(np.unique(same))
    leaked = int((study.test & np.isin(same, same[~study.test])).sum())
    across = f", and {count(leaked, 'test row')} repeat training rows" if leaked else ""
    yield DuplicateRowsWarning.note(
        f"{repeats:,} of {len(same):,} rows duplicate others in the outcome, the treatment and "
        f"every covariate{across}. Copies make intervals too narrow, and can confirm a false "
        "subgroup. Drop them, or give cluster= the id of the person or place that repeats. "
        "If they are imputations, pass a list of frames, one for each.",
        plain=f"{repeats:,} of {len(same):,} records repeat others, so the results may look "
        "surer than they are.",
    )


def _on_stacked(sample: Sample, clusters: np.ndarray, same: np.ndarray) -> Iterator[Note]:
    """A warning of unnumbered imputations below each other, for which clustering is no remedy.

    They list the same people several times, with most outcomes unchanged. So may the waves of a
    panel if its outcome is coarse, and then a fine measure must also have been redrawn for some.
    """
    people = strata_of(len(sample), clusters, sample.treated)
    measures = [pd.Series(sample.outcome), *(column for _, column in sample.frame.items())]
    for copies in range(len(sample) // _ENOUGH, 1, -1):
        if len(sample) % copies or not _repeated(people, copies).all():
            continue
        unchanged = _repeated(sample.outcome, copies).mean()
        is_copied = unchanged == 1 or (
            unchanged >= 0.5 and any(_is_redrawn(measure, copies) for measure in measures)
        )
        if is_copied and not _repeated(same, copies).all():
            yield DuplicateRowsWarning.note(
                f"The rows seem to be {copies} imputations of {len(sample) // copies:,} people, "
                "below each other. Intervals are then too narrow, even with cluster=. Pass a list "
                'of frames, one for each, or save mice\'s complete(imp, "long").',
                plain=f"Each person seems to count {copies} times, so the results may look surer "
                "than they are.",
            )
            return


def _is_redrawn(measure: pd.Series, copies: int) -> bool:
    """Whether a fine measure is the same in every copy for most people, and else moves both ways.

    Over a panel's waves, one that changes for only some, such as age or pay, mostly rises.
    """
    codes = pd.factorize(measure, sort=True, use_na_sentinel=False)[0]
    shares = np.bincount(codes) / len(codes)
    if shares @ shares >= _RARE_TIES or _repeated(codes, copies).mean() < 0.5:
        return False
    steps = np.diff(codes.reshape(copies, -1), axis=0)
    fewer, more = sorted([(steps > 0).sum(), (steps < 0).sum()])
    return bool(2 * fewer > more)


def _repeated(values: np.ndarray, copies: int) -> np.ndarray:
    """For each row of the first of so many equal parts, whether all the parts agree."""
    parts = values.reshape(copies, -1)
    return np.asarray((parts == parts[0]).all(axis=0))


def _ids_repeat_whole(ids: np.ndarray, same: np.ndarray) -> bool:
    """Whether rows that share an id are identical far more often than other rows are."""
    ids, same = ids[ids >= 0], same[ids >= 0]
    repeats = len(ids) - len(np.unique(ids))
    if repeats < _ENOUGH:
        return False
    exceptions = strata_of(len(ids), ids, same).max() + 1 - len(np.unique(ids))
    shuffled = np.random.default_rng(0).permutation(same)
    by_chance = strata_of(len(ids), ids, shuffled).max() + 1 - len(np.unique(ids))
    return bool(by_chance >= _ENOUGH and _TIMES_FEWER * exceptions < by_chance)


def _all_multiples(same: np.ndarray) -> bool:
    """Whether the whole data seems to be stacked, as every kind of row occurs k, 2k ... times."""
    counts = np.unique(same, return_counts=True)[1]
    return bool(len(counts) >= _ENOUGH and np.ptp(counts) > 0 and np.gcd.reduce(counts) > 1)


def _chance_given_outcome(
    treated: np.ndarray, outcome: np.ndarray, propensity: np.ndarray
) -> np.ndarray:
    """Each row's rough chance of being treated, since a strong effect also sorts the arms."""
    share = group_means(1.0 * treated, ranges(outcome), np.ones(len(treated)))
    odds = [logit(np.clip(p, 1e-9, 1 - 1e-9)) for p in (share, propensity, treated.mean())]
    return np.asarray(expit(odds[0] + odds[1] - odds[2]))


def _keep_to_one_arm(alike: np.ndarray, treated: np.ndarray, chance: np.ndarray) -> bool:
    """Whether rows that are otherwise alike share an arm. Chance twins fall in both."""
    cells = pd.factorize(alike)[0]
    sizes = np.bincount(cells)
    in_treatment = np.bincount(cells, treated)
    share = np.bincount(cells, chance) / sizes
    expected = (1 - share**sizes - (1 - share) ** sizes).sum()
    mixed = ((in_treatment > 0) & (in_treatment < sizes)).sum()
    return bool(expected >= _ENOUGH and _TIMES_FEWER * mixed < expected)
