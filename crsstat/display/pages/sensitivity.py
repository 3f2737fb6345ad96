"""The sensitivity check's sentence, tables and figure."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crsstat.display import naming
from crsstat.display.document.formatting import fixed, percent
from crsstat.display.document.table import Table
from crsstat.display.figures import style
from crsstat.display.pages.units import EFFECTS, Units, units_of
from crsstat.display.section import Section
from crsstat.inference.verdict import rests_on_all_rows
from crsstat.records import Findings, SensitivityFindings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = style.VERMILION, style.INK, style.GREEN, style.ORANGE, style.PURPLE, style.GREY
_NOTHING = "There is no estimate whose sensitivity could be judged."


def sensitivity_section(findings: SensitivityFindings, units: Units | None = None) -> Section:
    """The sensitivity as a sentence, the robustness values, the benchmarks and a figure."""
    fit = findings.fit
    units = units or units_of(findings.fit)
    shown = findings.table if fit.rules else findings.table.loc[["overall"]]
    rows = [
        [
            str(name).capitalize(),
            units.number(row.estimate),
            f"{percent(row.robustness_value)} ({percent(row.robustness_value_interval)})",
            f"{fixed(row.e_value, 2)} ({fixed(row.e_value_interval, 2)})",
        ]
        for name, row in shown.iterrows()
    ]
    tables = [
        Table([f"Effect, {naming.rows(fit)}", "Estimate", "Robustness value", "E-value"], rows)
    ]
    notes = [
        f"Effects are in {units.name}. The robustness value is the share of the remaining "
        "variation, in both outcome and treatment, that a confounder must explain to bring the "
        "estimate to zero. The E-value is the risk ratio by which it must be tied to both. In "
        f"parentheses is what brings the {units.level} interval to zero."
    ]
    if fit.description.family != "binomial":
        notes.append("E-values for a continuous outcome are approximate.")
    elif fit.description.wording.horizon:
        notes.append("E-values are for the chance of no event, and not for the event's risk ratio.")
    if fit.description.wording.horizon:
        notes.append(
            "The outcome's variation includes the noise that censoring adds, which errs on the "
            "cautious side. The confounder is taken to have no bearing on who is censored."
        )
    if fit.rules:
        notes.append("For the difference, the confounder may bias the two groups in opposite ways.")
    if len(findings.benchmarks):
        tables.append(_benchmark_table(findings, units))
        notes.append(
            "Outcome and Treatment are the shares that a covariate explains, and Strength joins "
            "them for comparison with the robustness value. Worst case is where a confounder that "
            "strong could put the estimate."
        )
        if findings.default_benchmarks:
            notes[-1] += " The covariates tried are those most related to treatment and outcome."
    sentence = " ".join([*_on_imbalance(findings), *(_sentences(findings, units) or [_NOTHING])])
    if fit.rules and naming.is_split(fit) and rests_on_all_rows(fit):
        sentence += (
            " These figures are from the test rows. It took all rows to confirm the subgroup, and "
            "a brief gives their sensitivity."
        )
    if fit.description.propensity is not None:
        sentence += " If treatment was assigned with the known probability, there is no confounder."
    draw = partial(sensitivity_figure, findings)
    return Section(
        "Sensitivity",
        sentence,
        tables,
        notes,
        draw,
        height=1.6 + 0.55 * len(shown),
        failure=_failure(findings),
        method=(
            "Sensitivity to hidden confounding is measured by robustness values, after Cinelli and "
            "Hazlett (2020), and by the E-values of VanderWeele and Ding (2017)."
        ),
    )


def _failure(findings: SensitivityFindings) -> str:
    """For a lay reader: a significant effect that a plausible confounder could undo."""
    fit = findings.fit
    compared = findings.benchmarks.dropna(subset="strength")
    if "rest" in findings.unbalanced and "subgroup" not in findings.unbalanced:
        return (
            "The balance check failed outside the subgroup: even after adjustment, "
            f"{naming.arms(fit.description)} differ there in "
            f"“{naming.label(fit.description, findings.unbalanced['rest'][0])}”."
        )
    if fit.description.propensity is not None:
        return ""
    for name in ("difference", "subgroup") if fit.rules else ("overall",):
        needed = findings.table.at[name, "robustness_value_interval"]
        rivals = compared[compared["effect"].isin([name, "overall"])]
        if needed > 0 and len(rivals) and rivals["strength"].max() >= needed:
            strongest = _covariate(fit, rivals.at[rivals["strength"].idxmax(), "covariate"])
            return (
                f"The result is fragile: something unmeasured that matters as much as "
                f"“{strongest}” could leave {EFFECTS[name]} in doubt. This is no concern if "
                "treatment was assigned at random."
            )
    return ""


def _covariate(fit: Findings, columns: tuple[str, ...]) -> str:
    return " + ".join(naming.label(fit.description, column) for column in columns)


def _benchmark_table(findings: SensitivityFindings, units: Units) -> Table:
    rows: list[list[str]] = []
    breaks = []
    for effect, table in findings.benchmarks.groupby("effect", sort=False):
        breaks.append(len(rows))
        ranked = table.sort_values("strength", ascending=False, kind="stable")
        rows += [
            [
                "" if position else str(effect).capitalize(),
                _covariate(findings.fit, row.covariate),
                *map(percent, (row.outcome_share, row.treatment_share, row.strength)),
                "any"
                if math.isinf(row.bound_low)
                else units.interval(row.bound_low, row.bound_high),
            ]
            for position, row in enumerate(ranked.itertuples())
        ]
    header = ["Effect", "Benchmark", "Outcome", "Treatment", "Strength", "Worst case"]
    return Table(header, rows, "llrrrr", breaks=breaks[1:])


def _sentences(findings: SensitivityFindings, units: Units) -> list[str]:
    benchmarks = findings.benchmarks.dropna(subset="strength")
    sentences: list[str] = []
    for name in ("subgroup", "difference") if findings.fit.rules else ("overall",):
        row = findings.table.loc[name]
        if math.isnan(row.robustness_value):
            continue
        share = percent(row.robustness_value)
        sentence = f"To remove {EFFECTS[name]}, it would have to explain {share}"
        if not sentences:
            sentence = sentence.replace(" it ", " an unmeasured confounder ")
            sentence += " of the remaining variation in both treatment and outcome"
        if row.robustness_value_interval > 0:
            sentence += f" ({percent(row.robustness_value_interval)} to make it insignificant)."
        else:
            sentence += ", but the estimate is not significant even without one."
        sentences.append(sentence)
        compared = benchmarks[benchmarks["effect"] == name]
        if len(compared) and row.robustness_value_interval > 0:
            strongest = compared.loc[compared["strength"].idxmax()]
            sentences.append(_on_benchmark(findings, row, strongest, units))
    return list(filter(None, sentences))


def _on_imbalance(findings: SensitivityFindings) -> list[str]:
    places = {"subgroup": "the subgroup", "rest": "the rest", "overall": "the sample"}
    gaps = [
        f"{places[group]} ({naming.label(findings.fit.description, column)}, "
        f"{'completely' if math.isinf(gap) else f'by {fixed(gap, 2)} standard deviations'})"
        for group, (column, gap) in findings.unbalanced.items()
    ]
    if not gaps:
        return []
    return [
        f"Balance has failed: after weighting, the arms still differ in {' and in '.join(gaps)}. "
        "Measured covariates may therefore bias the estimate already, and the benchmarks may "
        "understate them, so take no comfort from what follows."
    ]


def _on_benchmark(
    findings: SensitivityFindings, row: pd.Series, strongest: pd.Series, units: Units
) -> str:
    """What the strongest covariate could do. It reassures only when nothing speaks against that."""
    which = "the strongest covariate tried"
    if strongest.strength < row.robustness_value_interval:
        # Within a group that it defines, a strong confounder has little room to show.
        overall = findings.benchmarks[findings.benchmarks["effect"] == "overall"]
        if overall["strength"].max() >= row.robustness_value_interval:
            strongest = overall.loc[overall["strength"].idxmax()]
            which = "taken over all rows"
        elif findings.unbalanced:
            return ""
    verdict = "could not do either"
    if strongest.strength >= row.robustness_value:
        verdict = "could remove it"
    elif strongest.strength >= row.robustness_value_interval:
        verdict = "could make it insignificant"
    return (
        f"One as strong as {units.mention(_covariate(findings.fit, strongest.covariate))}, {which} "
        f"({percent(strongest.strength)}), {verdict}."
    )


def sensitivity_figure(findings: SensitivityFindings, ax: Axes) -> Axes:
    """Draw the confounding that each effect withstands, with the covariates as yardsticks."""
    from matplotlib.ticker import PercentFormatter

    table = findings.table.dropna(subset="robustness_value")
    if table.empty:
        return style.message(ax, _NOTHING)
    places = pd.Series(np.arange(len(table)), index=table.index)
    bars: Any = (
        ("robustness_value", "Keeps its sign", {"color": "white", "hatch": "////"}),
        ("robustness_value_interval", "Stays significant", {"color": style.SKY}),
    )
    handles: list[Any] = [
        ax.barh(places + 0.2, table[column], 0.3, edgecolor=style.BLUE, label=label, **look)
        for column, label, look in bars
    ][::-1]
    compared = sorted(
        findings.benchmarks.groupby("covariate", sort=False), key=lambda c: -c[1]["strength"].max()
    )
    for position, (_, rows) in enumerate(compared[: len(_COLOURS)]):
        name = style.literal(_covariate(findings.fit, rows["covariate"].iloc[0]), 40)
        handles += ax.plot(
            rows["strength"],
            places[rows["effect"]] - 0.12 - 0.04 * position,
            style.MARKERS[position],
            color=_COLOURS[position],
            markersize=5,
            label=name,
            clip_on=False,
        )
    ax.set_yticks(places, [name.capitalize() for name in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.set_xlim(0, max(1.05 * ax.get_xlim()[1], 0.01))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    marks = "\nMarks show the strength of observed covariates" if compared else ""
    rows_used = naming.rows(findings.fit)
    ax.set_xlabel(
        f"Share of treatment and outcome that a confounder explains, {rows_used}{marks}", fontsize=9
    )
    longest = max(len(handle.get_label()) for handle in handles)
    style.legend(ax, handles, columns=4 if longest < 18 else 3 if longest < 24 else 2)
    return style.finish(ax, grid="x")
