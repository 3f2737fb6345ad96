"""Positivity: which rows could have been in every arm, and what to say of the others."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from crsstat.designs.assignment import Assignment
from crsstat.errors import CRSError, DesignWarning, Note, count
from crsstat.formula.terms import columns_in
from crsstat.inference.arms import both_chances
from crsstat.inference.variance import renumbered
from crsstat.nuisance import positivity
from crsstat.nuisance.record import Nuisance
from crsstat.nuisance.within import group_means
from crsstat.rules import RuleSet
from crsstat.study.determined import remedy_for
from crsstat.study.sample import Sample
from crsstat.study.split import MIN_HELD_OUT_ROWS, MIN_TRAINING_ROWS
from crsstat.study.study import Study


def one_arm_groups(assignment: Assignment, study: Study, rows: np.ndarray) -> RuleSet:
    """The levels and ranges whose marked rows have nobody to be compared with."""
    sample = assignment.sample
    frame = sample.frame[columns_in(study.terms)][rows]
    clusters = renumbered(sample.clusters, rows)
    arms = sample.arms[rows]
    if arms.max() > 1:
        blocks = np.zeros(len(arms), int) if assignment.blocks is None else assignment.blocks[rows]
        shares = group_means(np.eye(arms.max() + 1)[arms], blocks, np.ones(len(arms)))
        return RuleSet(
            rule
            for arm, share in enumerate(shares.T)
            for rule in positivity.one_arm_groups(frame, arms == arm, clusters, share)
        )
    groups = positivity.one_arm_groups(frame, arms > 0, clusters, assignment.chance(rows))
    return _holding_treated(groups, sample, rows) if assignment.on_treated else groups


def _holding_treated(groups: RuleSet, sample: Sample, rows: np.ndarray) -> RuleSet:
    """For the effect on the treated, a group of controls alone does no harm."""
    remaining = rows.copy()
    kept = []
    # Each group was found among the rows that those before it had left.
    for rule in groups:
        inside = RuleSet([rule]).mask(sample.frame)
        if sample.treated[remaining & inside].any():
            kept.append(rule)
        remaining &= ~inside
    return RuleSet(kept)


def with_overlap(assignment: Assignment, study: Study, learned: Nuisance) -> Nuisance:
    """The predictions with what the assignment tells in each part, and who then has overlap."""
    if assignment.sample.arm_levels is not None:
        return _among_several_arms(assignment, study, learned)
    nuisance = assignment.completed(study, learned)
    low, high = nuisance.bounds
    propensity = np.where(learned.has_overlap, nuisance.propensity, assignment.sample.treated)
    has_overlap = nuisance.has_overlap & (propensity >= low) & (propensity <= high)
    chance = both_chances(propensity)
    return replace(nuisance, chance=chance, has_overlap=has_overlap, learned=learned)


def _among_several_arms(assignment: Assignment, study: Study, learned: Nuisance) -> Nuisance:
    """A row needs a fair chance of every arm, beside the others in its block and part."""
    sample = assignment.sample
    chance = assignment.arm_chances(study, learned)
    least: np.ndarray | float = 1e-6
    if sample.propensity is None:
        cells = 1 * study.test if assignment.blocks is None else 2 * assignment.blocks + study.test
        usual = group_means(chance, cells, sample.weights * learned.has_overlap)
        least = positivity.RELATIVE_FLOOR * usual
    has_overlap = assignment.comparable(study, learned.has_overlap & (chance >= least).all(axis=1))
    return replace(learned, chance=chance, has_overlap=has_overlap, learned=learned)


def check_overlap(
    assignment: Assignment, study: Study, has_overlap: np.ndarray, cause: str, remedy: str = ""
) -> None:
    """Refuse a study in which some arm has too few rows with overlap, on a side of the split."""
    arms = assignment.sample.arms
    for rows, least in ((study.train, MIN_TRAINING_ROWS), (study.test, MIN_HELD_OUT_ROWS)):
        sizes = np.bincount(arms[rows & has_overlap], minlength=arms.max() + 1)
        if not rows.any() or sizes.min() >= least:
            continue
        if (measured := assignment.measured) is not None:
            raise CRSError(
                f"Too few rows of one arm have the index's item `{measured.name}`, in all or on "
                "one side of the split, to estimate its effect. Leave it out."
            )
        lacking = count(int((~has_overlap).sum()), "row")
        raise CRSError(
            f"There is no overlap between the arms in {lacking} of {len(has_overlap):,}: "
            f"{cause}. Too few are left to compare. {remedy or remedy_for(study)}"
        )


def on_overlap(assignment: Assignment, study: Study, nuisance: Nuisance) -> Iterator[Note]:
    """A warning that counts the rows without overlap, and gives the cause."""
    sample = assignment.sample
    comparable = assignment.comparable(study, np.ones(len(sample), dtype=bool))
    if not (lacking := int((comparable & ~nuisance.has_overlap).sum())):
        return
    if sample.arm_levels is not None:
        where = f"where {nuisance.one_arm}" if nuisance.one_arm else "for them"
        yield DesignWarning.note(
            f"No overlap in {count(lacking, 'row')} of {len(sample):,}: some arm was out of reach "
            f"{where}. They are left out of the search and the estimates, so the data do not show "
            "that the plan suits them.",
            plain=left_out(lacking),
        )
        return
    causes = []
    if in_groups := int((comparable & nuisance.one_arm.mask(sample.frame)).sum()):
        where = " or ".join(map(str, nuisance.one_arm))
        causes.append(f"only one arm occurs where {where} ({count(in_groups, 'row')})")
    if lacking > in_groups:
        low, high = nuisance.bounds
        extreme = f"below {low:.1%} or above {high:.1%}" if low >= 5e-4 else "about 0 or 1"
        if not low:
            extreme = f"above {high:.1%}" if high < 1 - 5e-4 else "about 1"
        causes.append(
            f"the chance of treatment is {extreme} in {count(lacking - in_groups, 'row')}"
        )
    yield DesignWarning.note(
        f"No overlap in {lacking:,} of {len(sample):,} rows: {', and '.join(causes)}. They are "
        "left out of the search and the estimates, which therefore say nothing about them.",
        plain=left_out(lacking),
    )


def left_out(rows: int) -> str:
    """A lay reader's sentence on rows without overlap."""
    return (
        f"The figures say nothing about {rows:,} of the cases, which had nobody to be compared "
        "with."
    )
