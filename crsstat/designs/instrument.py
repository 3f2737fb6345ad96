"""An offer that not everyone follows, and the effect on those who do."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from crsstat.designs.breakdown import tabulate_parts
from crsstat.designs.comparison import Comparison
from crsstat.designs.protocol import Caution, Estimator, Nuisance
from crsstat.designs.two_arm import TwoArms
from crsstat.formula.parts import TAKE_UP
from crsstat.inference.estimates import Estimate, critical_value, weighted_sum
from crsstat.inference.gamma import Rows
from crsstat.inference.ratios import Ratio, ratio
from crsstat.inference.scores import STRONG_F
from crsstat.records import Breakdown, Description, Part, Wording
from crsstat.study.study import Study


def _f_statistic(take_up: Estimate) -> float:
    return (take_up.value / max(take_up.std_error, 1e-12)) ** 2


# A prediction that hardly anyone complies is not trusted beyond this share of the mean.
_LEAST_UPTAKE = 0.2


@dataclass(frozen=True)
class Compliers(Estimator):
    """The offer's effect on the outcome, divided by its effect on take-up."""

    offer: Comparison
    take_up: Comparison
    weights: np.ndarray
    has_overlap: np.ndarray

    @property
    def always_t(self) -> bool:
        return self.offer.always_t

    @property
    def units(self) -> np.ndarray | None:
        return self.offer.units

    @cached_property
    def sign(self) -> int:
        """-1 for an instrument that lowers take-up."""
        return -1 if self.take_up.overall().value < 0 else 1

    def effect(self, selected: np.ndarray) -> Ratio:
        return ratio(self.offer.effect(selected), self._first_stage(selected))

    def _first_stage(self, selected: np.ndarray) -> Estimate:
        """Where all or none took the treatment it is zero, whatever the model's errors say."""
        first = self.take_up.effect(selected)
        if np.isnan(first.value) or np.ptp(self.take_up.outcome[selected & self.has_overlap]):
            return first
        return replace(first, value=0.0, influence=0 * first.influence)

    def reach(self, selected: np.ndarray) -> float:
        inside, outside = (
            self.offer.reach(side) * np.fmax(self.sign * self._first_stage(side).value, 0)
            for side in (selected, ~selected)
        )
        return float(inside / max(inside + outside, 1e-300))

    def untreated_mean(self, selected: np.ndarray) -> Estimate:
        """Only compliers leave the untreated when offered, and they take their outcomes with them.

        So the level is the offer's effect on y × (1 − took), over its effect on 1 − took.
        """
        offer, took, effect = self.offer, self.take_up, self.effect(selected).value
        untreated = replace(
            took,
            outcome=offer.outcome * (1 - took.outcome),
            control_mean=(offer.control_mean - effect * took.control_mean)
            * (1 - took.control_mean),
            treated_mean=(offer.treated_mean - effect * took.treated_mean)
            * (1 - took.treated_mean),
        )
        return weighted_sum([-1], [ratio(untreated.effect(selected), took.effect(selected))])

    def weakness(self, selected: np.ndarray) -> str:
        take_up = self._first_stage(selected)
        if self.sign * take_up.value > 0 and _f_statistic(take_up) >= STRONG_F:
            return ""
        return f"the instrument moves too few people (first-stage F below {STRONG_F})"

    def cautions(self, selected: np.ndarray, name: str, row: str) -> Iterator[Caution]:
        yield from self.offer.cautions(selected, name, row)
        take_up = self._first_stage(selected)
        if (strength := _f_statistic(take_up)) < STRONG_F:
            yield Caution(
                f"The instrument is weak in {name}: it changes take-up by {take_up.value:z.3f} "
                f"(first-stage F = {strength:.1f}). The effect's interval and p-value allow for "
                "that.",
                "Do not rely on its estimate, its standard error or γ.",
                plain=f"The prompt hardly changes who takes the treatment in {name}, so the "
                "effect there is very uncertain.",
            )
        elif self.sign * take_up.value < 0:
            yield Caution(
                f"The instrument moves take-up in {name} the opposite way to the sample as a "
                "whole, so it may turn some people away. Check that before reading the effects.",
                plain=f"The prompt seems to turn some of {name} away from the treatment, so the "
                "effects may mislead.",
            )

    def breakdown(self, selected: np.ndarray, alpha: float) -> Breakdown:
        return compliance(self, selected, alpha)

    def row_values(self, selected: np.ndarray) -> dict[str, np.ndarray]:
        columns, take_up = self.offer.row_values(selected), self.take_up.row_scores(selected)
        offer, score = columns.pop(".score"), np.full(len(self), np.nan)
        for side in (selected, ~selected):
            if np.isfinite((effect := self.effect(side)).value):
                error = (offer - effect.value * take_up) / effect.denominator.value
                score[side] = effect.value + error[side]
        return {**columns, ".offer_score": offer, ".take_up_score": take_up, ".score": score}


def compliance(estimator: Estimator, selected: np.ndarray, alpha: float) -> Breakdown:
    """The two parts of each group's effect, which is a ratio."""
    effects = estimator.subgroup_effects(selected)
    offer = {name: e.numerator for name, e in effects.items() if isinstance(e, Ratio)}
    take_up = {name: e.denominator for name, e in effects.items() if isinstance(e, Ratio)}
    for part in (offer, take_up):
        part["difference"] = part["subgroup"] - part["rest"]
    note = "Take-up is the offer's effect on the share treated: the share of compliers."
    normal = estimator.reference(list(effects.values())) == "z"
    for name, effect in effects.items():
        critical = float(critical_value(np.inf if normal else effect.df, alpha))
        pieces = effect.accepted(critical) if isinstance(effect, Ratio) else []
        if len(pieces) > 1 and (selected.any() or name == "overall"):
            note += (
                f" The unbounded interval in the row {name.capitalize()} leaves out the values "
                f"from {pieces[0][1]:.4g} to {pieces[1][0]:.4g}."
            )
    return tabulate_parts(
        "Compliance",
        {"take_up": "Take-up", "offer_effect": "Offer's effect", "ratio": "Ratio"},
        {name: (take_up[name], offer[name], effects[name]) for name in effects},
        note,
        shares=("take_up",),
    )


@dataclass(frozen=True)
class Instrument(TwoArms):
    """The sample's two arms are the offer's, which acts only through the treatment taken."""

    @cached_property
    def took(self) -> np.ndarray:
        """Who took the treatment."""
        return np.asarray(self.sample.roles[TAKE_UP].cat.codes == 1)

    def outcomes(self) -> dict[str, tuple[np.ndarray, bool]]:
        return {**super().outcomes(), TAKE_UP: (1.0 * self.took, True)}

    def estimator(self, nuisance: Nuisance, rows: np.ndarray) -> Compliers:
        offer = replace(self.comparison(nuisance, rows), divisor_n=True)
        took, means = 1.0 * self.took[rows], nuisance.further[TAKE_UP][rows].T.copy()
        for mean, arm in zip(means, (~offer.treated, offer.treated), strict=True):
            # Where the treatment cannot be had, or cannot be refused, there is nothing to model.
            if len(seen := np.unique(took[arm])) == 1:
                mean[:] = seen[0]
        take_up = replace(
            offer, outcome=took, control_mean=means[0], treated_mean=means[1], binary=False
        )
        return Compliers(offer, take_up, offer.weights, offer.has_overlap)

    def searched(self, nuisance: Nuisance, rows: np.ndarray) -> Comparison:
        """The outcome less the overall effect of take-up, which more compliance cannot raise."""
        both = self.estimator(nuisance, rows)
        overall = np.nan_to_num(both.overall().value)
        outcome, control_mean, treated_mean = (
            both.sign * (getattr(both.offer, name) - overall * getattr(both.take_up, name))
            for name in ("outcome", "control_mean", "treated_mean")
        )
        return replace(
            both.take_up, outcome=outcome, control_mean=control_mean, treated_mean=treated_mean
        )

    def taken_out(self, nuisance: Nuisance, rows: np.ndarray) -> float:
        both = self.estimator(nuisance, rows)
        return float(both.sign * np.nan_to_num(both.offer.overall().value))

    def slopes(self, nuisance: Nuisance, rows: np.ndarray) -> np.ndarray:
        """Each row's weighted part of the first stage."""
        both = self.estimator(nuisance, rows)
        scores = both.take_up.row_scores(np.ones(len(both), dtype=bool))
        return np.asarray(both.sign * both.weights * np.nan_to_num(scores))

    def uptake(self, nuisance: Nuisance, rows: np.ndarray) -> np.ndarray | float:
        """Without this, whatever predicts compliance would seem to change the effect."""
        take_up = self.estimator(nuisance, rows).take_up
        moved = take_up.treated_mean - take_up.control_mean
        return np.clip(moved / (moved.mean() or 1.0), _LEAST_UPTAKE, 1 / _LEAST_UPTAKE)

    @property
    def searched_name(self) -> str:
        return "the outcome less the overall effect of take-up"

    def regression_rows(self, nuisance: Nuisance, rows: np.ndarray, selected: np.ndarray) -> Rows:
        plain = super().regression_rows(nuisance, rows, selected)
        return replace(plain, took=self.took[rows], binary=False)

    @property
    def gamma_name(self) -> str:
        return "2SLS"

    @property
    def effects_are(self) -> str:
        return f"{super().effects_are} among compliers"

    def described(self, asked: Description) -> Description:
        took = self.sample.roles[TAKE_UP]
        control, treated = map(str, took.cat.categories)
        named = replace(asked, treatment=str(took.name), treated=treated, control=control)
        return super().described(named)

    def wording(self) -> Wording:
        sample, plain = self.sample, super().wording()
        offer, took = sample.formula.treatment.text, sample.roles[TAKE_UP].name
        chance = "at random with the probability supplied"
        if sample.propensity is None:
            chance = "at random, or as good as at random given the covariates"
        if self.blocks is not None:
            chance += ", within blocks"
        return Wording(
            estimand="LATE",
            scope=" among compliers",
            estimator=(
                "Each effect is a local average treatment effect (LATE): the doubly robust effect "
                "of the instrument on the outcome, divided by that on take-up. Intervals and "
                "p-values are Anderson and Rubin's, and γ is from two-stage least squares."
            ),
            caveat=(
                f"Compliers are those whose {took} follows {offer}. The effects say nothing of "
                f"others, and are causal only if {offer} is as good as random and acts through "
                f"{took} alone."
            ),
            plain_caveat=(
                "The figures show cause and effect only if the prompt, {instrument}, was as good "
                "as random and works through the treatment alone."
            ),
            assumptions=(
                f"A random instrument. The value of {{instrument}} was set {chance}.",
                "Exclusion. The instrument changes the outcome only by changing {treatment}.",
                "No defiers. The instrument moves everyone's take-up the same way, or not at all.",
                "Overlap. The effects describe only compliers who could have been in either arm "
                "of the instrument.",
            ),
            references=("Imbens and Angrist (1994)", "Anderson and Rubin (1949)"),
            instrument=Part(offer, f"{sample.treated_name} vs {sample.control_name}"),
            blocks=plain.blocks,
            assumes="a valid instrument",
            raw="Ratio of the raw differences in means",
        )

    def notes(self, study: Study, nuisance: Nuisance) -> Iterator[str]:
        yield from super().notes(study, nuisance)
        yield (
            "The effects' tests and intervals are Anderson-Rubin, which hold when the instrument "
            "is weak, so they need not follow from the standard errors."
        )
