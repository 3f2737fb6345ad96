"""What `policy` returns."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from crsstat.analyses.planning import Planner
from crsstat.columns import Value, as_frame
from crsstat.designs import refusals
from crsstat.display.brief.plan import plan_brief
from crsstat.display.brief.report import checked_unit, report_path, write_report
from crsstat.display.figures.budget import budget_figure
from crsstat.display.pages.plan import is_lottery, summarise_plan
from crsstat.display.summary import Summarised, Summary
from crsstat.errors import CRSError, NewDataWarning, check_choice, check_integer, count, warn
from crsstat.inference.familiar import Seen
from crsstat.inference.model import as_seen, select
from crsstat.mistakes.plans import on_new_rows
from crsstat.parallel import one_thread
from crsstat.records import PlanFindings
from crsstat.results import lottery, saving
from crsstat.rules import export
from crsstat.rules.ordered import first_match, translate_list

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plan(Summarised):
    """Whom to give which arm, with its value on the test rows. Frames come as copies.

    A gain is positive when the plan does better, also with `direction="lower"`. With `value=` it
    is net of cost, in the outcome's units.

    Examples
    --------
    >>> plan.rules["rule"].tolist()[-1]
    'everyone else'
    >>> list(plan.values.index)
    ['plan', 0, 1, 'lottery']
    """

    __slots__ = ("_findings", "_frames", "_planner", "_seen")

    def __init__(
        self,
        findings: PlanFindings,
        seen: tuple[Seen, ...],
        planner: Planner | None = None,
        frames: Sequence[pd.DataFrame] = (),
    ) -> None:
        self._findings = findings
        self._seen = seen
        self._planner = planner
        self._frames = frames

    @property
    def rules(self) -> pd.DataFrame:
        """A row for each line, in order. A person belongs to the first whose `rule` fits them.

        They get its `arm` with its `chance`, and `otherwise` another. `support` is the line's
        share of the test rows. `effect` is its arm's effect there against the control, and `gain`
        is its part in the gain from targeting, which is negative where a lottery would give more.
        """
        findings = self._findings
        rows = []
        texts = [*map(str, findings.rules), "everyone else" if findings.rules else "everyone"]
        for text, chances in zip(texts, findings.chances, strict=True):
            arm, *other = np.flatnonzero(chances)[::-1]
            rows.append(
                [text, findings.arms[arm], chances[arm], findings.arms[other[0]] if other else None]
            )
        table = pd.DataFrame(rows, columns=["rule", "arm", "chance", "otherwise"], dtype=object)
        figures = findings.lines[["support", "estimate", "std_error", "effect", "effect_std_error"]]
        return table.astype({"chance": float}).join(figures.rename(columns={"estimate": "gain"}))

    @property
    def values(self) -> pd.DataFrame:
        """The mean outcome and cost under the plan, under each arm, and under a lottery.

        The lottery gives each arm the same share of the people as the plan does.
        """
        columns = ["estimate", "std_error", "conf_low", "conf_high", "spend"]
        names = ["plan", *self._arm_names("plan", "lottery"), "lottery"]
        return self._findings.values[columns][:-1].set_axis(pd.Index(names, dtype=object))

    @property
    def gain(self) -> pd.Series:
        """The plan against the training rows' best choice that ignores the covariates.

        It is the gain from targeting, and so is zero for a plan without rules. On the test rows,
        that rival has as much to spend as the plan.
        """
        return self._findings.gain.drop("statistic").rename("gain")

    @property
    def against(self) -> pd.DataFrame:
        """The plan's gain over giving each arm to everyone. The first row is the control's."""
        table = self._findings.against.drop(columns="statistic")
        return table.set_axis(pd.Index(self._findings.arms, dtype=object))

    @property
    def reach(self) -> pd.DataFrame:
        """Each level of each protected column: its `support`, its share in each arm, its `gain`.

        The shares are of all rows of the data, and the rest is from the test rows. `effect` is the
        group's outcome under the plan less that under the control.
        """
        table = self._findings.reach.set_index(["column", "level"])
        names = self._arm_names(*table.columns)
        return table.rename(columns={f"arm {arm}": name for arm, name in enumerate(names)})

    @property
    def curve(self) -> pd.DataFrame:
        """For each `budget`, its own plan's `gain` in outcome over the control, and a `lottery`'s.

        It is computed when first needed, and takes no account of `value=`.
        """
        if (table := self._findings.curve) is None:
            assert self._planner is not None
            with one_thread():
                table = self._planner.curve()
            self._findings = replace(self._findings, curve=table)
        return table.copy()

    @property
    def nobs(self) -> int:
        """All rows used, training and test."""
        return self._findings.counts.used

    @property
    def test_rows(self) -> pd.Series:
        """True for the test rows, on the index of the rows used."""
        planner, data = self._rows("test_rows")
        study = planner.analysis.study
        return pd.Series(study.test.copy(), index=data.index[study.sample.used], name="test")

    def summary(self, show: bool = True) -> Summary:
        """Print the plan and its value, and return the tables.

        Parameters
        ----------
        show : bool
            False only returns them, for `as_text`, `as_html`, `as_latex` or `as_markdown`.

        Examples
        --------
        >>> "Everyone else" in plan.summary(show=False).as_text()
        True
        """
        summary = summarise_plan(self._findings)
        return summary.show() if show else summary

    def predict(
        self, newdata: Any = None, type: str = "arm", *, seed: int | None = None, id: Any = None
    ) -> pd.Series | pd.DataFrame:
        """Give each row its arm, in the treatment column's own values.

        Parameters
        ----------
        newdata : DataFrame, optional
            By default, every row of the data that was fitted. With imputations, a person's chances
            are their mean over them, so a lottery settles any dispute and the budget holds.
        type : {"arm", "chance"}
            "chance" gives a column of probabilities for each arm, and draws no lottery.
        seed : int, optional
            For a lottery, and by default the plan's own.
        id : str or array, optional
            The column that identifies a person. With the seed, it fixes their draw in any batch,
            whether it is stored as a number or as text. By default the index does that.

        Examples
        --------
        >>> plan.predict(type="chance").sum(axis=1).round(9).unique().tolist()
        [1.0]
        """
        findings = self._findings
        check_choice("type", type, ("arm", "chance"))
        check_integer("seed", findings.description.seed if seed is None else seed, 0)
        if newdata is None:
            data = self._rows("predict() without newdata")[1]
        else:
            data = as_seen(as_frame(newdata), findings.rules, self._seen)
            select(findings.rules, data)
        frames = self._frames if newdata is None else [data]
        chances = np.mean([findings.chances[first_match(findings.rules, f)] for f in frames], 0)
        if newdata is not None:
            for warning in on_new_rows(findings, data, chances):
                warn(warning, NewDataWarning)
        if type == "chance":
            return pd.DataFrame(chances, index=data.index, columns=list(findings.arms))
        draws = self._draws(data, chances.max(axis=1) < 1, seed, id)
        # As in the exports, a low number wins the later arm.
        passed = (draws[:, None] >= chances[:, :0:-1].cumsum(axis=1)).sum(axis=1)
        arms = pd.Series(list(findings.arms))
        return arms.iloc[len(arms) - 1 - passed].set_axis(data.index).rename("arm")

    def to_sql(self, draw: str = "draw") -> str:
        """Write a SQL `CASE` that gives each row's arm.

        Parameters
        ----------
        draw : str
            For a lottery, the column in which you put a uniform random number between 0 and 1.

        Examples
        --------
        >>> plan.to_sql("ticket")[:9]
        'CASE WHEN'
        """
        return self._translated(export.Sql(), draw)

    def to_r(self, draw: str = "draw") -> str:
        """Write an R expression for `with(data, ...)`. `draw` is as in `to_sql`.

        Examples
        --------
        >>> plan.to_r("ticket")[:7]
        'ifelse('
        """
        return self._translated(export.R(), draw)

    def to_stata(self, draw: str = "draw") -> str:
        """Write a Stata expression for `generate`. `draw` is as in `to_sql`.

        Examples
        --------
        >>> plan.to_stata("ticket")[:5]
        'cond('
        """
        return self._translated(export.Stata(), draw)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the gain against the budget, beside a lottery's, and return the axes.

        Examples
        --------
        >>> ax = plan.plot()
        """
        return budget_figure(self._with_curve(), ax)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        unit: str | None = None,
        currency: str | None = None,
    ) -> Path:
        """Write a brief whose first page states the decision, its cost, its gain and its reach.

        Parameters
        ----------
        path : str or Path
            Ends in .html, .docx, .pdf, .md or .tex.
        title : str, optional
        unit, currency : str, optional
            The outcome's unit and the cost's: a plural such as "days", or a sign such as "$".

        Examples
        --------
        >>> plan.report(folder / "plan.md").name
        'plan.md'
        """
        target = report_path(path)
        unit = checked_unit(unit, self._findings.description)
        if currency is not None and (not isinstance(currency, str) or not currency.strip()):
            raise CRSError(f'currency must be a sign such as "$", or a plural; got {currency!r}.')
        blocks = plan_brief(self._with_curve(), title, unit, (currency or "").strip())
        return write_report(blocks, target)

    def attrition(self) -> NoReturn:
        """Refuse: bounds hold for one arm against the control, and not for a plan's value.

        Examples
        --------
        >>> plan.attrition()  # doctest: +IGNORE_EXCEPTION_DETAIL
        Traceback (most recent call last):
        CRSError: attrition() does not apply here
        """
        refusal = refusals.refusal_of({refusals.ATTRITION, refusals.POLICY})
        assert refusal is not None
        raise refusal.error()

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the plan as JSON that `load` opens. It holds no row of the data.

        Examples
        --------
        >>> plan.save(folder / "plan.json").name
        'plan.json'
        """
        return saving.write(path, saving.SavedPlan(self._with_curve(), self._seen))

    def _draws(
        self, data: pd.DataFrame, in_lottery: np.ndarray, seed: int | None, ids: Any
    ) -> np.ndarray:
        """Each row's number in the lottery, with a warning where batches could not be fair."""
        seed = self._findings.description.seed if seed is None else seed
        by_label = lottery.draws_by_label(data.index, seed)
        if ids is not None:
            by_id = lottery.draws_by_id(ids, data, seed)
            if lacking := int((np.isnan(by_id) & in_lottery).sum()):
                warn(
                    f"id= is missing for {count(lacking, 'row')} in the lottery. Their draws "
                    "follow their labels, and can change in another batch. Fill in their ids.",
                    NewDataWarning,
                )
            if sharing := lottery.crowd_sharing(by_id[in_lottery]):
                warn(
                    f"{sharing:,} of the {in_lottery.sum():,} rows in the lottery share one id, "
                    "so they win or lose together, and the share treated can be far off. Give id= "
                    "a column that tells people apart, with no code for an unknown id.",
                    NewDataWarning,
                )
            return np.where(np.isnan(by_id), by_label, by_id)
        if lottery.are_row_numbers(data.index) and in_lottery.any() and not self._was_fitted(data):
            warn(
                "The lottery's draws follow the rows' labels, and these are row numbers. Batches "
                "with one seed then get the same draws, so small ones treat the wrong share. "
                "Name the column that identifies a person with id= (--id on the command line), "
                "or put the id in the index.",
                NewDataWarning,
            )
        return by_label

    def _was_fitted(self, data: pd.DataFrame) -> bool:
        """Whether these rows are the fitted ones of the same labels, which then identify people."""
        return any(f is data or f[f.index.isin(data.index)].equals(data) for f in self._frames)

    def _with_curve(self) -> PlanFindings:
        return replace(self._findings, curve=self.curve)

    def _arm_names(self, *taken: str) -> list[Value]:
        """The arms' own values, unless a table has another use for one."""
        return [f"{arm} (arm)" if arm in taken else arm for arm in self._findings.arms]

    def _rows(self, purpose: str) -> tuple[Planner, pd.DataFrame]:
        if self._planner is None:
            raise CRSError(
                f"{purpose} needs the fitted rows, and a saved plan holds none. Run policy() again "
                "on the data, or pass newdata where that is possible."
            )
        return self._planner, self._frames[0]

    def _translated(self, dialect: export.Dialect, draw: str) -> str:
        findings = self._findings
        if not isinstance(draw, str) or not draw or draw in findings.rules.columns:
            raise CRSError(f"draw must name a column that the rules do not use; got {draw!r}.")
        if draw == "draw" and any(map(is_lottery, findings.chances)):
            warn(
                "The plan holds a lottery, so the code reads a column named 'draw'. Fill it with "
                "uniform random numbers between 0 and 1, or name another with draw=."
            )
        return translate_list(findings.rules, findings.chances, findings.arms, draw, dialect)
