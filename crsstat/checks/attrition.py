"""Lost outcomes by arm and group, and Lee's bounds on the effects."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from crsstat.analyses.analysis import Analysis
from crsstat.checks.base import Check
from crsstat.designs import refusals
from crsstat.designs.assignment import Assignment
from crsstat.designs.design import Design
from crsstat.designs.fitting import fit_nuisance
from crsstat.designs.registry import plain_design
from crsstat.display.pages.attrition import attrition_section
from crsstat.display.section import Section
from crsstat.errors import CRSError
from crsstat.formula.terms import ordered_terms
from crsstat.inference.arms import Arms, both_chances
from crsstat.inference.estimates import GROUPS, Estimate, critical_value, groups_of
from crsstat.inference.trimming import FIGURES, Resampler, Trimmed, critical_for_bounds
from crsstat.nuisance.cross_fitting import Shared
from crsstat.nuisance.posterior import logistic_mode
from crsstat.nuisance.record import Nuisance
from crsstat.parallel import one_thread
from crsstat.records import AttritionFindings, Findings
from crsstat.study.account import Account
from crsstat.study.assigned import gap_columns
from crsstat.study.row_arguments import mean_one
from crsstat.study.sample import Sample
from crsstat.study.study import Study

# A bootstrap error is then good to about 3%.
_DRAWS = 500
_BATCH_CELLS = 2**20
# A logit can balance a covariate for every so many rows of the smaller arm.
_ROWS_PER_TERM = 10


class Attrition(Check):
    """How many outcomes were lost, and how far that could move each effect (Lee 2009).

    Within each group, the arm that lost less is trimmed to the other's response rate, once from
    the top and once from the bottom. The bounds are on the effect among those who would be seen
    in either arm. They assume that, within a group, treatment moves response only one way.

    Examples
    --------
    >>> list(fit.attrition().bounds.columns)
    ['low', 'high', 'low_error', 'high_error', 'conf_low', 'conf_high']
    """

    __slots__ = ("_found",)

    def __init__(self, found: AttritionFindings) -> None:
        super().__init__(found.fit)
        self._found = found

    @property
    def bounds(self) -> pd.DataFrame:
        """For each row of `effects`, the bounds `low` and `high`, and their bootstrap errors.

        `conf_low` and `conf_high` hold the effect, wherever in the bounds it lies (Imbens and
        Manski 2004). If nothing was lost, all these are the fit's own figures.
        """
        return self._found.bounds.copy()

    @property
    def table(self) -> pd.DataFrame:
        """For each group, the rows assigned (`treated`, `control`) and `treated_lost` and so on.

        `treated_rate` and `control_rate` are the shares lost, weighted as the bounds are. `gap` is
        the first less the second, from `gap_low` to `gap_high`. The row `difference` has only that.
        """
        return self._found.losses.copy()

    def _section(self) -> Section:
        return attrition_section(self._found)


def assess_attrition(analysis: Analysis, fit: Findings) -> Attrition:
    """Bound the fit's effects, on the rows that they come from."""
    refusals.refuse({refusals.ATTRITION, *analysis.features})
    account, items = analysis.study.sample.account, analysis.study.sample.items
    partial = 0 if items is None else int(items.isna().any(axis=1).sum())
    with one_thread():
        losses = (_nothing_lost if account.assigned is None else _bounded)(analysis, fit)
    return Attrition(replace(losses, unassigned=account.unassigned, partial=partial))


def _counts(groups: dict[str, np.ndarray], treated: np.ndarray, lost: np.ndarray) -> pd.DataFrame:
    columns = {"treated": treated, "control": ~treated}
    columns |= {f"{arm}_lost": rows & lost for arm, rows in columns.items()}
    counts = {n: {g: (r & own).sum() for g, r in groups.items()} for n, own in columns.items()}
    return pd.DataFrame(counts).reindex(list(GROUPS)).astype(float)


def _nothing_lost(analysis: Analysis, fit: Findings) -> AttritionFindings:
    sample = analysis.study.sample
    groups = groups_of(fit.selection.mask(sample.frame))
    losses = _counts(groups, sample.treated, np.zeros(len(sample), dtype=bool))
    rates = ("treated_rate", "control_rate", "gap", "gap_low", "gap_high")
    names = ["low", "high", "low_error", "high_error", "conf_low", "conf_high"]
    own = fit.effects[["estimate", "estimate", "std_error", "std_error", *names[4:]]]
    losses = losses.assign(**dict.fromkeys(rates, 0.0))
    return AttritionFindings(fit, losses, own.set_axis(names, axis=1))


def _as_assigned(sample: Sample) -> Sample:
    """The sample before any row was lost. Those get a typical outcome, for the models' sake."""
    assigned = sample.assigned
    assert assigned is not None
    size, weights, known = len(assigned.lost), assigned.weights, sample.propensity
    if weights is not None and (unweighted := int((~(weights > 0)).sum())):
        raise CRSError(
            f"attrition() needs the weight of everyone who was assigned, and {unweighted:,} of the "
            "lost rows have none. Fit with the weights from before any loss, or drop those rows if "
            "they were never part of the study."
        )
    if known is not None and assigned.propensity is None and np.ptp(known) > 1e-12:
        raise CRSError(
            "attrition() needs the known propensity of the lost rows too. Give propensity= a "
            "column that has it, or leave it out to have it estimated."
        )
    if known is not None:
        known = np.full(size, known[0]) if assigned.propensity is None else assigned.propensity
        if not ((known >= 0) & (known <= 1)).all():
            raise CRSError("propensity= is outside 0 to 1 in some lost rows. Correct it there.")
    outcome = np.full(size, np.quantile(sample.outcome, 0.5, method="lower"))
    outcome[~assigned.lost] = sample.outcome
    frame = assigned.frame[assigned.rows].reset_index(drop=True)
    return replace(
        sample,
        used=assigned.rows,
        frame=frame,
        outcome=outcome,
        treated=assigned.treated,
        weights=np.ones(size) if weights is None else mean_one(weights),
        clusters=assigned.clusters,
        strata=assigned.strata,
        propensity=known,
        roles={n: pd.Series(assigned.blocks, name=role.name) for n, role in sample.roles.items()},
        account=Account({}, assigned.arms, frame),
        items=None,
    )


@dataclass(frozen=True)
class _Weighting:
    """What makes each arm stand for all who were assigned.

    With a `matrix`, the propensity is a logit on it. Every draw fits that again by one Newton
    step, since weights that were held fixed would overstate the errors.
    """

    arms: Arms
    matrix: np.ndarray | None = None
    limits: tuple[float, float] = (0.0, 1.0)
    curvature: np.ndarray | None = None

    def weights(self, times: np.ndarray) -> np.ndarray:
        """Each row's weight when it counts so many `times`."""
        arms = self.arms
        if self.matrix is None or self.curvature is None:
            return np.asarray(times * arms.balancing)
        pull = (times - 1) * (arms.population * (arms.treated - arms.propensity))
        step = np.linalg.solve(self.curvature, (pull @ self.matrix).T).T
        chance = expit(logit(arms.propensity) + step @ self.matrix.T).clip(*self.limits)
        return np.asarray(times * arms.population / np.where(arms.treated, chance, 1 - chance))


def _weighting(design: Design, nuisance: Nuisance) -> _Weighting:
    arms = design.scores(nuisance, np.ones(len(design.sample), dtype=bool)).arms
    compared = arms.has_overlap
    is_fixed = design.sample.propensity is not None or design.assignment.blocks is not None
    if is_fixed or np.ptp(arms.propensity[compared]) < 1e-9:
        return _Weighting(arms)
    # The models' index is shrunk, which leaves bias that no outcome model removes here.
    terms = nuisance.matrix.values.astype(float)
    if terms.shape[1] * _ROWS_PER_TERM > min(arms.treated.sum(), (~arms.treated).sum()):
        terms = terms[:, :0]
    terms = (terms - terms.mean(axis=0)) / np.where(np.ptp(terms, axis=0), terms.std(axis=0), 1)
    index = logit(arms.propensity.clip(*nuisance.bounds))
    matrix = np.column_stack([index, np.ones(len(index)), terms])
    prior = np.eye(matrix.shape[1])
    mode = logistic_mode(matrix, 1.0 * arms.treated, prior, mean=prior[0], weights=arms.population)
    refitted = replace(arms, chance=both_chances(expit(matrix @ mode.coefficients)))
    return _Weighting(refitted, matrix, nuisance.bounds, mode.curvature)


def _resampler(arms: Arms, assignment: Assignment) -> Resampler:
    """Units are drawn as they came: within strata, within a block's arms, or all together."""
    units = np.arange(len(arms)) if arms.units is None else arms.units
    if arms.variance.strata is not None:
        return Resampler(
            units, arms.variance.strata.of_units(arms.units).codes, arms.variance.strata.drawn
        )
    groups = np.zeros(units.max() + 1, dtype=int)
    if (blocks := assignment.blocks) is not None and assignment.is_within_blocks:
        share = np.bincount(units, arms.treated) / np.bincount(units)
        in_one_arm = ((share == 0) | (share == 1))[units]
        groups[units] = np.where(in_one_arm, 1 + 2 * blocks + arms.treated, 0)
    return Resampler(units, groups, np.bincount(groups))


def _refitted(analysis: Analysis) -> tuple[Design, Nuisance]:
    """The design and propensity of all who were assigned. Those of the seen reflect the loss."""
    settings = analysis.settings
    sample = _as_assigned(analysis.study.sample)
    design = plain_design(sample, on_treated=False)
    seen, nobody = analysis.study, np.zeros(len(sample), dtype=bool)
    terms = tuple(
        t for t in ordered_terms(seen.terms + seen.absorbed) if t not in design.assignment.absorbed
    )
    study = Study(
        sample,
        nobody,
        nobody,
        ~nobody,
        terms,
        seen.covariates,
        seen.set_aside,
        design.assignment.absorbed,
    )
    unneeded = Shared({"outcome": np.zeros((len(sample), 2))})
    learners = replace(settings.learners, shared=None if sample.propensity is None else unneeded)
    return design, fit_nuisance(design, study, learners, settings.runtime)


def _bounded(analysis: Analysis, fit: Findings) -> AttritionFindings:
    study, (design, nuisance) = analysis.study, _refitted(analysis)
    assert study.sample.assigned is not None
    sample, weighting = design.sample, _weighting(design, nuisance)
    seen = study.sample.used[sample.used]
    judged, counted = np.zeros(len(sample), dtype=bool), nuisance.has_overlap
    judged[seen] = study.test
    # A random split says nothing of lost rows, so all rows give the rates. A column may say more.
    marks = None if study.test.all() or sample.marks is None else sample.marks[sample.used]
    by_marks = marks is not None and not np.isnan(marks).any()
    if by_marks:
        counted = counted & (marks == 1)
    rows = Trimmed(np.where(seen, sample.outcome, np.nan), sample.treated, counted, judged)
    groups = groups_of(study.sample.assigned.selected(fit.selection))

    def figures(times: np.ndarray) -> np.ndarray:
        weights = weighting.weights(times)
        return np.array([rows.figures(own, weights) for own in groups.values()])

    resampler, rng = (
        _resampler(weighting.arms, design.assignment),
        analysis.settings.runtime.rng("lost"),
    )
    step = int(np.clip(_BATCH_CELLS // len(sample), 1, _DRAWS))
    batches = [figures(np.ones((1, len(sample))))]
    for done in range(0, _DRAWS, step):
        batches.append(figures(resampler.multipliers(min(step, _DRAWS - done), rng)))
    # Each figure as groups by draws, with the study itself first.
    found = dict(zip(FIGURES, np.concatenate(batches, axis=2).swapaxes(0, 1), strict=True))
    estimates = analysis.test.subgroup_effects(analysis.selected(fit.selection, study.test))
    df = np.array([estimates[name].df for name in GROUPS])
    losses = _losses(found, df, fit.description.alpha)
    gaps = losses.loc[["subgroup", "rest"], "gap"]
    ends = losses.loc["difference", ["gap_low", "gap_high"]]
    opposed = bool(gaps.prod(skipna=False) < 0 < ends.prod(skipna=False))
    counts = _counts({n: own & counted for n, own in groups.items()}, sample.treated, ~seen)
    return AttritionFindings(
        fit=fit,
        losses=pd.concat([counts, losses], axis=1),
        bounds=_bounds(found, estimates, fit, opposed),
        counted_rows="test rows" if by_marks else "all rows",
        without_overlap=int((~nuisance.has_overlap).sum()),
        is_weighted=bool(np.ptp(weighting.arms.balancing[counted & sample.treated]) > 1e-9),
        opposed=opposed,
        borrowed=tuple(
            name for name in study.sample.assigned.borrowed if name not in gap_columns(fit.rules)
        ),
        unplaced=study.sample.assigned.unplaced,
    )


def _with_difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.vstack([first, first[0] - second[1]])


def _errors(values: np.ndarray) -> np.ndarray:
    """Each row's spread over the draws in which it exists."""
    return pd.DataFrame(values[:, 1:]).std(axis=1).to_numpy()


def _losses(found: dict[str, np.ndarray], df: np.ndarray, alpha: float) -> pd.DataFrame:
    gaps = found["treated_rate"] - found["control_rate"]
    gaps = _with_difference(gaps, gaps)
    margin = critical_value(df, alpha) * _errors(gaps)
    rates = {name: [*found[name][:, 0], np.nan] for name in ("treated_rate", "control_rate")}
    gap = {"gap": gaps[:, 0], "gap_low": gaps[:, 0] - margin, "gap_high": gaps[:, 0] + margin}
    return pd.DataFrame(rates | gap, index=list(GROUPS))


def _bounds(
    found: dict[str, np.ndarray], estimates: dict[str, Estimate], fit: Findings, opposed: bool
) -> pd.DataFrame:
    df = [estimates[name].df for name in GROUPS]
    low = _with_difference(found["low"], found["high"])
    high = _with_difference(found["high"], found["low"])
    if opposed:
        # The groups' losses would cancel, and leave everyone's bounds far too narrow.
        sizes = found["always_seen"][:2]
        for end in (low, high):
            end[2] = (end[:2] * sizes).sum(axis=0) / sizes.sum(axis=0)
    errors, effects, alpha = (_errors(low), _errors(high)), fit.effects, fit.description.alpha
    widths, larger = high[:, 0] - low[:, 0], np.maximum(*errors)
    critical = np.array(
        [critical_for_bounds(*each, alpha) for each in zip(widths, larger, df, strict=True)]
    )
    if fit.search_test is not None and fit.rules:
        # These rows chose the rules, so each group takes its effect's longer margin.
        raw = np.array([estimates[name].value for name in GROUPS])
        margins = np.maximum(raw - effects["conf_low"], effects["conf_high"] - raw)
        searched = (margins / effects["std_error"]).mask(effects.index == "overall")
        critical = np.fmax(critical, searched.to_numpy())
    table = pd.DataFrame(
        {
            "low": low[:, 0],
            "high": high[:, 0],
            "low_error": errors[0],
            "high_error": errors[1],
            "conf_low": low[:, 0] - critical * errors[0],
            "conf_high": high[:, 0] + critical * errors[1],
        },
        index=effects.index,
    )
    return table.where(effects["estimate"].notna())
