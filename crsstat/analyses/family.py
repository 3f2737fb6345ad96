"""Several fits of one study, which share their work and are tested together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from crsstat.analyses import finishing, pipeline
from crsstat.analyses.analysis import Analysis
from crsstat.analyses.finishing import Fit
from crsstat.analyses.preparing import Member
from crsstat.designs.fitting import predict_every_arm
from crsstat.errors import Note
from crsstat.inference.estimates import Estimate, effect_table
from crsstat.inference.stepdown import aligned, romano_wolf
from crsstat.inference.verdict import as_concluded, rules_p_value
from crsstat.methods.bins import discretise
from crsstat.methods.effect.method import Effect, PendingTest
from crsstat.methods.effect.pool import Pool
from crsstat.methods.effect.redraws import null_scores
from crsstat.methods.effect.space import Space
from crsstat.methods.protocol import Search
from crsstat.nuisance.cross_fitting import PROPENSITY, Shared
from crsstat.parallel import one_thread
from crsstat.records import Joint, key_text
from crsstat.study.study import plan_study


@dataclass(frozen=True)
class _CommonPool:
    """The default method's pool on every member's training rows, which stand at `positions`."""

    pool: Pool
    positions: np.ndarray
    covariates: tuple[str, ...]


@dataclass(frozen=True)
class _Searched:
    """A member after its search. Its `pending` test judges the rows at `positions` in the data."""

    analysis: Analysis
    search: Search | None
    pending: PendingTest | None
    positions: np.ndarray


def raise_once(members: Sequence[Member], warnings: Sequence[Sequence[Note]]) -> None:
    """Issue each of the members' warnings, naming its member unless it holds for all."""
    raised: set[Note] = set()
    for member, member_warnings in zip(members, warnings, strict=True):
        for warning in member_warnings:
            if not all(warning in others for others in warnings):
                member.settings.raise_warnings(
                    [warning.prefixed(f"For {key_text(member.question.key)}: ")]
                )
            elif warning not in raised:
                member.settings.raise_warnings([warning])
                raised.add(warning)


def analyse_all(members: Sequence[Member]) -> list[Analysis]:
    """Fit each member's nuisance models, and no model twice."""
    if len(members) == 1:
        return [members[0].analysed()]
    jobs = list(zip(members, _shared(members), strict=True))
    return members[0].settings.runtime.map(_analysed, None, jobs, "Members")


def _analysed(_: None, job: tuple[Member, Shared]) -> Analysis:
    member, shared = job
    quiet = replace(member.settings.runtime, n_jobs=1, progress=False)
    analysis = replace(member, settings=replace(member.settings, runtime=quiet)).analysed(shared)
    return replace(analysis, settings=member.settings)


def _shared(members: Sequence[Member]) -> list[Shared]:
    """One model of each outcome serves all its arms, and one of the arms serves all outcomes."""
    common = Shared()
    shared = [common] * len(members)
    wholes = {id(member.question.whole): member.question.whole for member in members}
    for whole in filter(None, wholes.values()):
        arms = {place: m for place, m in enumerate(members) if m.question.whole is whole}
        first = next(iter(arms.values()))
        if not whole.shares_models or first.question.designs[1:]:
            continue
        used = whole.sample.used
        test = np.zeros(len(used), dtype=bool)
        for member in arms.values():
            test[member.positions] = member.study.test
        study = plan_study(whole.sample, whole.assignment.absorbed, test[used], searched=False)
        learners = replace(first.settings.learners, shared=common)
        predicted = predict_every_arm(whole, study, learners, first.settings.runtime)
        for place, member in arms.items():
            blocks = member.question.designs[0].assignment.blocks
            is_alike = (blocks is None) == (whole.assignment.blocks is None)
            same_split = (test[member.positions] == member.study.test).all()
            if is_alike and same_split and member.study.terms == study.terms:
                rows = member.study.sample.used[used]
                arm = member.question.arm
                columns = {
                    name: [arm - 1] if name == PROPENSITY else [0, arm] for name in predicted
                }
                shared[place] = Shared({n: predicted[n][rows][:, columns[n]] for n in predicted})
    return shared


def _common_pool(members: Sequence[Member]) -> _CommonPool | None:
    study = members[0].study
    settings = members[0].settings
    if (
        settings.given is not None
        or not isinstance(settings.method, Effect)
        or not study.covariates
        or members[0].question.designs[1:]
    ):
        return None
    alike = [member for member in members if member.study.covariates == study.covariates]
    parts = [(m.study.sample, m.study.learning) for m in alike]
    everywhere = np.concatenate([m.positions[m.study.learning] for m in alike])
    positions, first = np.unique(everywhere, return_index=True)
    frame = pd.concat([sample.frame[list(study.covariates)][rows] for sample, rows in parts])
    treated = np.concatenate([sample.treated[rows] for sample, rows in parts])[first]
    weights = np.concatenate([sample.weights[rows] for sample, rows in parts])[first]
    bins = discretise(study.as_rules_see(frame.iloc[first]))
    pool = Pool(Space(bins, treated, weights, settings.limits), settings.method.pool_size)
    return _CommonPool(pool, positions, study.covariates)


def _search(common: _CommonPool | None, job: tuple[Member, Shared]) -> _Searched:
    analysis = _analysed(None, job)
    member = job[0]
    study = analysis.study
    settings = analysis.settings
    training = None
    judged = analysis
    if common is not None and study.covariates == common.covariates:
        training = analysis.training()
        rows = member.positions[study.learning & analysis.nuisance.has_overlap]
        pool = common.pool.among(np.searchsorted(common.positions, rows), training)
        training = replace(training, pool=pool)
    search = None
    pending = None
    if not analysis.searches_all_rows:
        search = pipeline.find_rules(analysis, training)
        if search.retest is not None:
            judged = analysis.on_all_rows
            pending = search.retest(judged.training())
    elif study.covariates:
        assert isinstance(settings.method, Effect)
        pending = settings.method.trial(training or analysis.training(), settings.limits)
    return _Searched(analysis, search, pending, member.positions[judged.nuisance.has_overlap])


def _keys(
    member: Member, searched: _Searched, test: PendingTest, uniform: np.ndarray
) -> np.ndarray:
    """A name for each unit that other members know it by: its first row's place in the data.

    A redraw makes the smaller arm carry the noise. So where the controls outnumber an arm, only
    some of them share their luck with other arms, or the arms would seem more alike than they are.
    """
    evidence = test.tester.evidence
    first_row = searched.positions[np.unique(evidence.units, return_index=True)[1]]
    treated_share = float(evidence.propensity.mean())
    treated_per_control = treated_share / (1 - treated_share)
    shares_draw = uniform[first_row] < treated_per_control
    key_for_this_arm = first_row + member.question.arm * len(uniform)
    return np.where(shares_draw, first_row, key_for_this_arm)


def fit_family(members: Sequence[Member]) -> list[Fit]:
    """Search each member, and judge each one's rules allowing for all the others."""
    settings = members[0].settings
    runtime = settings.runtime
    alpha = settings.alpha
    jobs = list(zip(members, _shared(members), strict=True))
    searched = runtime.map(_search, _common_pool(members), jobs, "Members")
    uniform = runtime.rng("shared controls").random(len(members[0].study.sample.used))
    pending = {place: s.pending for place, s in enumerate(searched) if s.pending is not None}
    redrawn = [t.redrawable(_keys(members[k], searched[k], t, uniform)) for k, t in pending.items()]
    alone = {}
    tested = {}
    for place, search, null in zip(
        pending, redrawn, null_scores(redrawn, alpha, runtime), strict=True
    ):
        alone[place] = null.alone.p_value(search.score)
        tested[place] = pending[place].against(null, alpha, runtime)
    fits = [
        finishing.run(member.analysis, tested.get(place))
        if member.search is None
        else finishing.finish(member.analysis, member.search, tested.get(place))
        for place, member in enumerate(searched)
    ]
    unsplit = _WithoutSplit(tuple(members))
    finished = []
    for place, (fit, row) in enumerate(
        zip(fits, _adjusted_differences(members, fits), strict=True)
    ):
        fit = _placed(fit, len(members), row, alone.get(place, 1.0))
        finished.append(replace(fit, refit=partial(unsplit.fit, place)))
    return finished


@dataclass(frozen=True)
class _WithoutSplit:
    """The family that `test=0` gives, fitted once, when some member first needs it."""

    members: tuple[Member, ...]

    @cached_property
    def _fits(self) -> list[Fit]:
        with one_thread():
            return fit_family([member.without_split() for member in self.members])

    def fit(self, place: int) -> Fit:
        return self._fits[place]


def _adjusted_differences(members: Sequence[Member], fits: Sequence[Fit]) -> list[pd.Series | None]:
    """Each difference on rows that did not choose its rules, allowing for the other members'.

    A member without rules is no rival, since those rows had no say in its having none.
    """
    gaps: dict[int, Estimate] = {}
    layouts = []
    for place, (member, fit) in enumerate(zip(members, fits, strict=True)):
        analysis = fit.rows("A family")
        if fit.findings.rules and not analysis.searches_all_rows:
            gaps[place] = pipeline.group_estimates(analysis, fit.findings.rules)[0]["difference"]
            layouts.append((member.positions[analysis.study.test], analysis.test.arms.units))
    settings = members[0].settings
    rows = {}
    unadjusted = np.array([fits[k].findings.effects.at["difference", "p_value"] for k in gaps])
    together = aligned(list(gaps.values()), layouts)
    adjusted = romano_wolf(together, unadjusted, settings.runtime.rng("stepdown"))
    for (place, gap), p, p_adjusted in zip(gaps.items(), unadjusted, adjusted, strict=True):
        # The interval is widened as far as the p-value was raised, so that the two agree.
        level = settings.alpha * p / p_adjusted if p > 0 else settings.alpha / len(gaps)
        row = effect_table([gap], level, fits[place].findings.effect_reference).iloc[0]
        row["p_value"] = p_adjusted
        rows[place] = row.rename(None)
    return [rows.get(place) for place in range(len(fits))]


def _placed(fit: Fit, size: int, difference: pd.Series | None, search_alone: float) -> Fit:
    """The fit as one of a family. `search_alone` is its search's p-value without the others."""
    joint = Joint(size, np.nan, np.nan, difference)
    findings = replace(fit.findings, joint=joint)
    adjusted = rules_p_value(findings)
    unadjusted = findings.effects.at["difference", "p_value"]
    if as_concluded(findings).search_test is not None:
        unadjusted = np.minimum(search_alone, adjusted)
    joint = replace(joint, p_value=float(unadjusted), p_adjusted=adjusted)
    return replace(fit, findings=replace(findings, joint=joint))
