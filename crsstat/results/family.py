"""What `crs` and `subgroups` return for several outcomes or arms."""

from __future__ import annotations

import os
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from crsstat.analyses.preparing import about
from crsstat.checks.heterogeneity import DEFAULT_GROUPS, Heterogeneity
from crsstat.display.brief.family import family_brief
from crsstat.display.brief.report import checked_unit, report_path, write_report
from crsstat.display.pages.family import summarise_family, summarise_sections, summarise_tables
from crsstat.display.summary import Summarised, Summary
from crsstat.errors import CRSError, suggestion
from crsstat.formula.parts import unticked
from crsstat.inference.verdict import (
    VARIES,
    as_concluded,
    headline_p_value,
    is_confirmed,
    rests_on_all_rows,
    verdict,
)
from crsstat.records import Findings, Key
from crsstat.results import briefing, saving
from crsstat.results.result import Result
from crsstat.results.subgroups import Subgroups

Member = TypeVar("Member")


def _plain_key(key: Key) -> Key:
    """An outcome goes by its column's name. Formulas and older files put back-ticks round some."""
    plain: Key = (unticked(key[0]), *key[1:]) if isinstance(key, tuple) and key else unticked(key)
    return plain


class Family(Summarised, Mapping[Key, Member]):
    """A read-only mapping from each outcome, arm or (outcome, arm) pair to its result."""

    __slots__ = ("_members",)

    def __init__(self, members: Mapping[Key, Member]) -> None:
        self._members = {_plain_key(key): member for key, member in members.items()}

    def __getitem__(self, key: Key) -> Member:
        key = _plain_key(key)
        if key not in self._members:
            raise KeyError(f"{key!r} is no member. {suggestion(key, self._members, 'members')}")
        return self._members[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def summary(self, show: bool = True) -> Summary:
        """Print the members together, and return the tables.

        Parameters
        ----------
        show : bool
            False only returns them, for `as_text`, `as_html`, `as_latex` or `as_markdown`.

        Examples
        --------
        >>> "Adjusted p" in fits.summary(show=False).as_text()
        True
        """
        return self._summary().show() if show else self._summary()

    @abstractmethod
    def _summary(self) -> Summary:
        """The members' tables."""

    def _index(self, treatment_only: bool) -> pd.Index:
        keys = list(self._members)
        if isinstance(keys[0], tuple):
            return pd.MultiIndex.from_tuples(keys, names=["outcome", "arm"])
        return pd.Index(keys, name="arm" if treatment_only else "outcome")


class Results(Family[Result]):
    """A family of fits with one split. Each one's `confirmed` allows for all the others.

    Examples
    --------
    >>> list(fits)
    ['saver', 'nettfa']
    >>> fits["saver"].confirmed
    True
    """

    __slots__ = ()

    @property
    def confirmed(self) -> bool:
        """Whether any member's subgroup is confirmed. `table` says which."""
        return any(member.confirmed for member in self.values())

    @property
    def table(self) -> pd.DataFrame:
        """A row for each member, with the figures of the `rows` that its conclusion rests on.

        `estimate`, `rest` and `overall` are the effects. `p_value` tests the `difference`, or
        without rules the search, as if the member stood alone. `p_adjusted` allows for the family.
        So do the `verdict` and its own p-value, `p_conclusion`. `direction` is the effect that was
        sought, and `event` the level that a yes/no outcome counts.
        """
        rows = []
        for fit in self._findings.values():
            concluded = as_concluded(fit)
            joint = fit.joint
            assert joint is not None
            estimates = concluded.effects["estimate"]
            on_all = rests_on_all_rows(fit) or fit.counts.test == fit.counts.used
            rows.append(
                {
                    "rules": str(fit.rules),
                    "rows": "all" if on_all else "test",
                    "support": concluded.effects.at["subgroup", "support"],
                    "estimate": estimates["subgroup"],
                    **estimates[["rest", "overall", "difference"]],
                    "p_value": joint.p_value,
                    "p_adjusted": joint.p_adjusted,
                    "confirmed": is_confirmed(fit),
                    "nobs": fit.counts.used,
                    "verdict": verdict(fit),
                    "p_conclusion": headline_p_value(fit),
                    "direction": fit.description.direction,
                    "event": fit.description.event,
                }
            )
        outcomes = {fit.description.outcome for fit in self._findings.values()}
        return pd.DataFrame(rows, index=self._index(len(outcomes) == 1))

    @property
    def all_rows(self) -> Results:
        """The family that `test=0` gives for the same call. It is computed when first needed."""
        return Results({key: member.all_rows for key, member in self.items()})

    def predict(self, newdata: Any = None, type: str = "subgroup") -> pd.DataFrame:
        """Give a column for each member, as `Result.predict` would.

        Examples
        --------
        >>> fits.predict().shape
        (9275, 2)
        """
        return pd.DataFrame({key: member.predict(newdata, type) for key, member in self.items()})

    def heterogeneity(
        self,
        groups: int = DEFAULT_GROUPS,
        on: str | Sequence[str] | None = None,
        learner: Any = None,
    ) -> Heterogeneities:
        """Give each member's `Result.heterogeneity`. Each `p_value` allows for the family.

        Examples
        --------
        >>> list(fits.heterogeneity())
        ['saver', 'nettfa']
        """
        by_member = {}
        for key, member in self.items():
            with about(key):
                by_member[key] = member.heterogeneity(groups, on, learner)
        return Heterogeneities(by_member)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the family as JSON that `load` opens. It holds no row of the data.

        Examples
        --------
        >>> fits.save(folder / "fits.json").name
        'fits.json'
        """
        return saving.write(path, {key: member._saved_fits() for key, member in self.items()})

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        unit: str | Mapping[str, str] | None = None,
    ) -> Path:
        """Write a brief: a page on the whole family, and then one for each effect that differs.

        Parameters
        ----------
        path : str or Path
            Ends in .html, .docx, .pdf, .md or .tex.
        title : str, optional
        unit : str or dict, optional
            As in `Result.report`, or a dict from outcome to that.

        Examples
        --------
        >>> fits.report(folder / "fits.md").name
        'fits.md'
        """
        target = report_path(path)
        asked = {k: f.description for k, f in self._findings.items()}
        outcomes = dict.fromkeys(description.outcome for description in asked.values())
        given = unit if isinstance(unit, Mapping) else dict.fromkeys(outcomes, unit)
        for name in (name for name in given if name not in outcomes):
            raise CRSError(f"unit= names {name!r}. {suggestion(name, outcomes, 'outcomes')}")
        units = {
            key: checked_unit(given.get(description.outcome), description)
            for key, description in asked.items()
        }
        briefs = {
            key: briefing.compose(member._fit, unit=units[key])
            for key, member in self.items()
            if member.confirmed or member.verdict == VARIES
        }
        losses = {key: briefing.lost_outcomes(fit._fit, units[key]) for key, fit in self.items()}
        return write_report(family_brief(self._findings, units, briefs, losses, title), target)

    @property
    def _findings(self) -> dict[Key, Findings]:
        return {key: member._findings for key, member in self.items()}

    def _summary(self) -> Summary:
        return summarise_family(self._findings)


class Heterogeneities(Family[Heterogeneity]):
    """How the effect varies for each outcome or arm.

    Examples
    --------
    >>> bool(fits.heterogeneity()["saver"].p_value < 0.05)
    True
    """

    __slots__ = ()

    def _summary(self) -> Summary:
        asked = [member._fit.description for member in self.values()]
        return summarise_sections(asked, [member._section() for member in self.values()])


class SubgroupTables(Family[Subgroups]):
    """A table of subgroups for each outcome or arm. Each adjusted p-value allows for them all.

    Examples
    --------
    >>> from crsstat import datasets, subgroups
    >>> len(subgroups("saver + nettfa ~ inc + male | e401k", datasets.load("k401")).table)
    4
    """

    __slots__ = ()

    @property
    def table(self) -> pd.DataFrame:
        """The members' tables, one under another, with the outcome or the arm as the index."""
        tables = [member.table for member in self.values()]
        outcomes = {member._findings.description.outcome for member in self.values()}
        index = self._index(len(outcomes) == 1).repeat([len(table) for table in tables])
        return pd.concat(tables).set_axis(index)

    def _summary(self) -> Summary:
        return summarise_tables({key: member._findings for key, member in self.items()})
