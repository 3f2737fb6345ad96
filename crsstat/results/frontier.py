"""The treatment efficient frontier: the best subgroup of each size, for each method."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from crsstat.analyses import finishing
from crsstat.analyses.analysis import Analysis
from crsstat.analyses.candidates import (
    MARGIN,
    Candidate,
    LabelledMethod,
    beats_offer,
    judge,
    n_conditions,
    non_dominated,
    overall_benefit,
)
from crsstat.analyses.describing import count_rows, describe, remarks
from crsstat.analyses.finishing import Fit
from crsstat.designs import refusals
from crsstat.errors import CRSError, CRSWarning, Note, Remarks, check_choice, check_number
from crsstat.inference import estimates
from crsstat.inference.area import AREA_RANGE, frontier_area
from crsstat.methods.protocol import Search, Sweep, Training, remarks_of, warning_fields
from crsstat.parallel import Runtime, one_thread
from crsstat.records import FrontierFindings, Offer
from crsstat.results.frontier_tables import FrontierTables
from crsstat.results.result import Result, announced
from crsstat.rules import RuleSet, simplify

# Rule sets whose supports are this close count as equally near to the one asked for.
_AS_NEAR = 0.025


def _sweep(training: Training, job: tuple[LabelledMethod, Runtime]) -> Sweep:
    labelled, runtime = job
    sweep = labelled.method.sweep(training, labelled.limits, runtime)
    simple = (simplify(rules, training.covariates) for rules in dict.fromkeys(sweep.rule_sets))
    return replace(sweep, rule_sets=list(dict.fromkeys(simple)))


def _with_offer(fit: Fit, offer: Offer) -> Fit:
    """A fit without rules, as the pick of everyone or of a lottery."""
    findings = replace(fit.findings, offer=offer)
    if offer.is_certain:
        whole = findings.all_rows
        findings = replace(
            findings,
            effects=_for_everyone(findings.effects),
            all_rows=whole and replace(whole, effects=_for_everyone(whole.effects)),
        )
    # A release that knows no offer cannot read `everyone` here, so it never predicts nobody.
    return replace(fit, findings=findings, search=replace(fit.search, rules=findings.selection))


def _for_everyone(effects: pd.DataFrame) -> pd.DataFrame:
    """The effects of no rules, in which the rest is everyone, with the two sides exchanged."""
    return effects.loc[["overall", "subgroup", "overall", "difference"]].set_axis(effects.index)


def trace_frontier(
    analysis: Analysis, compared: Sequence[LabelledMethod], data: Sequence[pd.DataFrame]
) -> Frontier:
    """Sweep each method on the training rows, and judge what it finds on the validation rows."""
    runtime = analysis.settings.runtime
    inner = runtime if len(compared) == 1 else replace(runtime, n_jobs=1, progress=False)
    jobs = [(labelled, inner) for labelled in compared]
    if not analysis.study.covariates:
        raise CRSError("No covariate is left to build rules from. Add some to the formula.")
    training = analysis.training()
    if len(jobs) == 1:
        sweeps = [_sweep(training, jobs[0])]
    else:
        sweeps = runtime.map(_sweep, training, jobs, "Methods")
    judged = {}
    said: list[Note] = []
    for labelled, sweep in zip(compared, sweeps, strict=True):
        labelled = replace(labelled, remarks=tuple(remarks_of(sweep)))
        judged[labelled.label] = judge(analysis, labelled, sweep.rule_sets)
        said += [note.prefixed(f"{labelled.label}: ") for note in labelled.remarks]
    result = Frontier(analysis, judged, data, said)
    analysis.settings.raise_warnings(result._findings.warnings)
    return result


class Frontier(FrontierTables):
    """Rule sets of every size, chosen on validation rows and estimated on test rows.

    Examples
    --------
    >>> list(curve.table.columns[:7])
    ['method', 'rules', 'support', 'estimate', 'std_error', 'conf_low', 'conf_high']
    """

    def __init__(
        self,
        analysis: Analysis,
        candidates: dict[str, list[Candidate]],
        data: Sequence[pd.DataFrame],
        notes: Sequence[Note] = (),
    ) -> None:
        self._analysis = analysis
        self._candidates = candidates
        self._data = data
        self._efficient = {label: non_dominated(proposed) for label, proposed in candidates.items()}
        self._findings = self._estimate(notes)

    def pick(
        self,
        support: float | None = None,
        *,
        budget: float | None = None,
        cost: float | None = None,
        method: str | None = None,
    ) -> Result:
        """Choose one subgroup without looking at the test rows, and estimate it on them.

        With `budget` or `cost`, everyone competes too, or a lottery if the budget is below 1.
        Where the overall effect repays the cost, a rule set must beat everyone by one standard
        error, and a lottery by `budget` times that.

        Parameters
        ----------
        support : float, optional
            Take the frontier's rule set whose share of the population is nearest to this. Among
            those within 2.5 points of being nearest, the best effect wins.
        budget : float, optional
            Take the one with the largest total effect that covers at most this share.
        cost : float, optional
            The cost of treating one person, in the outcome's units. Take the rule set with
            the largest total of effect less cost. It can be combined with `budget`.
        method : str, optional
            Choose among this method's rule sets only.

        Returns
        -------
        Result
            Its rule set can be `everyone`. It is empty when nothing repays the cost, and when
            the conclusion advises a lottery.

        Examples
        --------
        >>> curve.pick(budget=0.5).support < 0.55
        True
        """
        if (support is None) == (budget is None and cost is None):
            raise CRSError("Give pick either support=, or one or both of budget= and cost=.")
        if method is not None:
            check_choice("method", method, self._candidates)
        for name, share in (("support", support), ("budget", budget)):
            if share is not None:
                check_number(name, share, 0, 1, closed=True)
        if cost is not None:
            check_number("cost", cost)
        # Within a budget, a rule set that only a dearer one dominates can still be the best.
        source = self._candidates if support is None else self._efficient
        options = [c for label, listed in source.items() if method in (None, label) for c in listed]
        chosen: Candidate | Offer | None
        if support is None:
            chosen, reason = self._worth_most(options, budget, cost)
        else:
            nearest = min((abs(c.support - support) for c in options), default=0.0)
            near = [c for c in options if abs(c.support - support) <= nearest + _AS_NEAR]
            chosen = max(near, key=lambda c: c.benefit, default=None)
            reason = (
                f"Picked from the frontier on validation rows, for a support near {support:.0%}."
            )
        analysis = self._analysis
        search = Search(RuleSet(), notes=(reason,))
        if isinstance(chosen, Candidate):
            labelled = chosen.labelled
            settings = replace(analysis.settings, method=labelled.method, limits=labelled.limits)
            analysis = replace(analysis, settings=settings)
            if not math.isclose(chosen.odds_ratio, 1):
                reason += f" With the dropped rows, it covers {chosen.support:.1%} of everyone."
            said = Remarks.of([reason, *labelled.remarks])
            search = Search(chosen.rules, notes=said.notes, **warning_fields(said.warnings))
        with one_thread():
            fit = finishing.finish(analysis, search)
            if isinstance(chosen, Offer):
                fit = _with_offer(fit, chosen)
            return announced(fit, self._data)

    def _worth_most(
        self, options: list[Candidate], budget: float | None, cost: float | None
    ) -> tuple[Candidate | Offer | None, str]:
        allows_plans = refusals.POLICY not in self._analysis.refused
        offer = Offer(1.0 if budget is None else float(budget), float(cost or 0), allows_plans)
        with one_thread():
            benefit, error = overall_benefit(self._analysis)
        repays = offer.chance > 0 and benefit > offer.cost

        def gain(candidate: Candidate) -> float:
            whole = candidate.with_dropped_rows()
            if repays:
                return beats_offer(whole, offer, benefit + (candidate.lift - whole.lift), error)
            return whole.reach * (whole.benefit - offer.cost)

        limits = (
            [] if budget is None else [f"within a budget of {100 * budget:g}% of the population"]
        )
        limits += [] if cost is None else [f"net of a cost of {cost:g} a person"]
        terms = " and ".join(limits)
        if better := [c for c in options if c.support <= offer.chance and gain(c) > 0]:
            reason = f"Picked on validation rows for the largest total gain {terms}."
            return max(better, key=gain), reason
        if repays:
            rival = "treating everyone" if offer.is_certain else "a lottery"
            margin = MARGIN * offer.chance
            return offer, (
                f"On the training and validation rows, {rival} gives a gain {terms}. On the "
                f"validation rows, no rule set beats it by more than {margin:g} standard error."
            )
        reason = f"On the validation rows, no rule set gives a gain {terms}."
        if math.isnan(benefit):
            reason += " The effect on everyone cannot be judged without the test rows."
        elif offer.chance > 0:
            reason += " Nor does treating everyone alike, on those and the training rows."
        return None, reason

    def _estimate(self, notes: Sequence[Note]) -> FrontierFindings:
        analysis = self._analysis
        test = self._analysis.test
        alpha = analysis.settings.alpha
        sign = analysis.study.sample.sign
        overall = test.overall()
        listed = []
        effects = []
        areas = []
        for efficient in self._efficient.values():
            masks = [analysis.selected(c.rules, analysis.study.test) for c in efficient]
            on_frontier = [test.effect(mask) for mask in masks]
            reaches = [test.reach(mask) for mask in masks]
            areas.append(frontier_area(reaches, on_frontier, overall))
            listed += efficient
            effects += on_frontier
        reference = test.reference([overall, *effects])
        columns = ["support", "estimate", "std_error", "conf_low", "conf_high", "n"]
        table = estimates.effect_table(effects, alpha, reference)[columns]
        table.insert(0, "method", [c.labelled.label for c in listed])
        table.insert(1, "rules", [str(c.rules) for c in listed])
        table["conditions"] = [n_conditions(c.rules) for c in listed]
        table["validation_support"] = [c.reach for c in listed]
        table["validation_estimate"] = [sign * c.benefit for c in listed]
        area = estimates.effect_table(areas, alpha, reference)[columns[1:5]]
        if weakness := test.weakness(test.everyone):
            warning = CRSWarning.note(f"Do not rely on the areas: in the test rows {weakness}.")
            notes = [*notes, warning]
        said = remarks(analysis, last=notes)
        return FrontierFindings(
            description=describe(analysis),
            counts=count_rows(analysis),
            rules=tuple(c.rules for c in listed),
            table=table,
            area=area.set_axis(pd.Index(list(self._efficient), name="method")),
            area_range=AREA_RANGE,
            overall=estimates.effect_table([overall], alpha, reference).iloc[0],
            notes=said.notes,
            warnings=said.warnings,
            unpicked=finishing.finish(analysis, Search(RuleSet())).findings,
        )
