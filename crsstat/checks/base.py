"""What a frontier and a fit's diagnostics, stability and sensitivity have in common."""

from __future__ import annotations

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

from crsstat.display.figures import style
from crsstat.display.section import Section
from crsstat.display.summary import Summarised, Summary
from crsstat.errors import CRSError
from crsstat.records import Description, Findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUESTION = ("outcome", "event", "treatment", "treated", "control")


class Presentable(Summarised):
    """A result that has tables, a figure and a sentence."""

    __slots__ = ()

    @property
    def sentence(self) -> str:
        """What was found, in plain words."""
        return self._section().sentence

    def summary(self, show: bool = True) -> Summary:
        """Print the tables, and return them.

        Examples
        --------
        >>> "Hotelling" in fit.diagnostics().summary(show=False).as_text()
        True
        """
        summary = self._section().summary()
        return summary.show() if show else summary

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the figure, and return the axes.

        Examples
        --------
        >>> ax = fit.diagnostics().plot()
        """
        section = self._section()
        ax = style.axes(ax, section.height)
        if section.draw:
            section.draw(ax)
        return ax

    @abstractmethod
    def _section(self) -> Section:
        """The result as part of a report."""


class Check(Presentable):
    """A check on a fit. It is read-only: frames come as copies."""

    __slots__ = ("_fit",)

    def __init__(self, fit: Findings) -> None:
        self._fit = fit


def refuse_foreign(name: str, given: Any, kind: type[Check], fit: Findings) -> None:
    """Keep another fit's check out of this fit's report."""
    if given is None or isinstance(given, bool):
        return
    if not isinstance(given, kind):
        raise CRSError(
            f"{name} must be True, or what fit.{name}() returned; got {type(given).__name__}."
        )
    if _identity(given._fit) != _identity(fit):
        raise CRSError(f"{name} was computed for another fit. Pass this fit's own, or True.")


def refuse_other_question(name: str, theirs: Description, ours: Description, *also: str) -> None:
    """Keep a result on another outcome, other arms or another estimand out of a fit's report."""
    pairs = {part: (getattr(theirs, part), getattr(ours, part)) for part in (*_QUESTION, *also)}
    for part in ("estimand", "measure"):
        pairs[part] = getattr(theirs.wording, part), getattr(ours.wording, part)
    for part in ("event", "instrument"):
        given = getattr(theirs.wording, part)
        fitted = getattr(ours.wording, part)
        if given is not None and fitted is not None:
            pairs[f"{part} column"] = (
                f"{given.column} ({given.detail})",
                f"{fitted.column} ({fitted.detail})",
            )
    for part, (given, fitted) in pairs.items():
        if given != fitted:
            raise CRSError(
                f"The {name} answers another question: its {part} is {given!r}, and the fit's "
                f"is {fitted!r}. Make it with the fit's formula and options."
            )


def _identity(fit: Findings) -> tuple[object, ...]:
    asked = fit.description
    return (
        *(asked.fingerprint, asked.formula, asked.adjust, asked.family, asked.direction),
        asked.wording,
        *(asked.method, asked.options, asked.seed, asked.alpha, fit.counts.test, str(fit.rules)),
    )
