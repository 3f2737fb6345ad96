"""A stated propensity that the arms or the weights contradict."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import logit

from crsstat.errors import Note, PropensityWarning, count
from crsstat.mistakes.evidence import ArmContrast, critical_z, ranges, strata_of
from crsstat.nuisance.within import demeaned
from crsstat.study.sample import Sample

_REMEDY = "Give the chance of treatment among the arms compared, or leave propensity= out."
_KEEP_ONE = "Give weights= only sampling weights, or leave propensity= out."
_PLAIN = "The data do not fit the stated way of assigning treatment, so the effects may be wrong."


def on_propensity(sample: Sample, blocks: np.ndarray | None) -> Iterator[Note]:
    """At most one warning, for the likeliest cause."""
    if sample.propensity is not None and (message := _fault(sample, sample.propensity, blocks)):
        yield PropensityWarning.note(message, plain=_PLAIN)


def _fault(sample: Sample, stated: np.ndarray, blocks: np.ndarray | None) -> str:
    if impossible := int((stated == ~sample.treated).sum()):
        return (
            f"propensity= is 0 for a treated row, or 1 for a control, in {count(impossible, 'row')}"
            ". Give each row's chance of treatment, not that of the arm it is in."
        )
    if sample.weighted and _weights_undo(sample, stated):
        return (
            "The weights already undo the propensity: they rise where a row's own arm was "
            f"unlikely. Using both corrects twice, and biases the effects. {_KEEP_ONE}"
        )
    clash = _contradiction(sample, stated, sample.weights, blocks)
    if (
        clash
        and sample.weighted
        and not _contradiction(sample, stated, np.ones(len(sample)), blocks)
    ):
        return (
            f"{clash} after weighting, though the unweighted rows agree with it. The weights may "
            f"already undo the propensity. {_KEEP_ONE}"
        )
    return clash and f"{clash}. {_REMEDY}"


def _weights_undo(sample: Sample, stated: np.ndarray) -> bool:
    """Whether the weights follow the inverse propensity more closely than they ignore it.

    Where the chance is alike for all rows, correcting twice does no harm.
    """
    odds = logit(stated.clip(1e-3, 1 - 1e-3))
    if not np.ptp(odds):
        return False
    even = np.ones(len(sample))
    strata = ranges(stated)
    logged = np.log(sample.weights)
    # Within a level of the propensity, this is how the log of an inverse weight varies.
    inverse = demeaned((sample.treated - stated) * (odds.mean() - odds), strata, even)
    z, _ = ArmContrast(inverse, even, strata, sample.clusters).test(logged)
    return bool(z > critical_z(1) and inverse @ logged > inverse @ inverse / 2)


def _contradiction(
    sample: Sample, stated: np.ndarray, weights: np.ndarray, blocks: np.ndarray | None
) -> str:
    """The group of rows whose treated share is furthest from the stated one, if beyond chance."""
    gap = weights * (sample.treated - stated)
    size = len(sample)
    groupings = [("", np.zeros(size, dtype=int))]
    if np.ptp(stated):
        side = 1 * (stated > stated.mean())
        groupings += [
            (" in {}", codes) for codes in (side, ranges(stated), strata_of(size, stated))
        ]
    if blocks is not None:
        groupings.append((" in a block of {}", blocks))
    units = np.arange(size) if sample.clusters is None else sample.clusters
    for where, groups in groupings:
        cells = strata_of(size, groups, units)
        totals = np.bincount(cells, gap)[cells]
        expected = np.bincount(groups, weights**2 * stated * (1 - stated))
        variance = np.maximum(np.bincount(groups, gap * totals), expected)
        z = np.abs(np.bincount(groups, gap)) / np.sqrt(np.maximum(variance, 1e-12))
        if z.max() > critical_z(len(groupings) * len(z)):
            rows = groups == z.argmax()
            said, seen = np.average([stated[rows], sample.treated[rows]], 1, weights[rows])
            return (
                f"propensity= averages {said:.3f}{where.format(count(int(rows.sum()), 'row'))}, "
                f"but {seen:.3f} of {'them' if where else 'the rows'} are treated"
            )
    return ""
