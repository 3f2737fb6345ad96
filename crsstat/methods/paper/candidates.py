"""The paper's candidate rules: forests, Z, mining, the balance screen and the top N."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from crsstat.errors import CRSError, CRSWarning, Note, check_choice, check_integer, check_number
from crsstat.methods.bins import MAX_BINS, discretise
from crsstat.methods.mining import frequent_itemsets
from crsstat.methods.paper.forests import forest_effects
from crsstat.methods.paper.items import Items, single_conditions
from crsstat.methods.paper.matching import matched_effect
from crsstat.methods.paper.pool import Pool
from crsstat.methods.paper.screening import ArmComparison
from crsstat.methods.protocol import Limits, Method, Search, Training
from crsstat.parallel import Runtime
from crsstat.rules import RuleSet

MIN_ARM_ROWS = 10
_MOST_MATCHED_ROWS = 10_000
_NARROWEST_BEAM = 2000
# The balance screen is given up when it passes less than this share of a sample of rules.
_FEWEST_PASSING, _SAMPLE = 0.1, 200


@dataclass(frozen=True)
class Candidates:
    """The pool, each row's effect by the forests, and how many rules each stage kept."""

    pool: Pool
    effects: np.ndarray
    sizes: dict[str, int]
    notes: tuple[str, ...] = ()
    warnings: tuple[Note, ...] = ()


@dataclass(frozen=True, kw_only=True)
class PoolMethod(Method):
    """A method that chooses among the paper's candidate rules. `Paper` explains the options."""

    bins: int = 5
    trees: int = 100
    pool_size: int = 5000
    ranking: str = "evidence"
    balance: float = 0.05
    screen: bool = True
    beam: int | None = None

    def __post_init__(self) -> None:
        check_integer("bins", self.bins, 2, MAX_BINS)
        check_integer("trees", self.trees, 1)
        check_integer("pool_size", self.pool_size, 1)
        check_choice("ranking", self.ranking, ("evidence", "effect"))
        check_number("balance", self.balance, 0, 1, closed=True)
        if not isinstance(self.screen, bool):
            raise CRSError(f"screen must be True or False; got {self.screen!r}.")
        if self.beam is not None:
            check_integer("beam", self.beam, 1)

    def check(self, *, family: str, weighted: bool, clustered: bool) -> None:
        """Refuse a continuous outcome and sampling weights, for which the paper has no rule."""
        if family != "binomial":
            raise self.refuse("a continuous outcome")
        if weighted:
            raise self.refuse("weights")

    def find(self, training: Training, limits: Limits, runtime: Runtime) -> Search:
        """Generate the candidate rules, and search among them."""
        return self.search(self.candidates(training, limits, runtime), training, limits, runtime)

    @abstractmethod
    def search(
        self, candidates: Candidates, training: Training, limits: Limits, runtime: Runtime
    ) -> Search:
        """Choose a rule set from the candidates."""

    def candidates(self, training: Training, limits: Limits, runtime: Runtime) -> Candidates:
        """Generate the candidate rules, as in the paper's section 4.1."""
        effects = forest_effects(training, self.trees, runtime)
        return self.candidates_from(effects, training, limits, runtime)

    def candidates_from(
        self, effects: np.ndarray, training: Training, limits: Limits, runtime: Runtime
    ) -> Candidates:
        """Generate the candidate rules, given the forests' estimate of each row's effect."""
        z = effects > _epsilon(training, runtime)
        items = single_conditions(discretise(training.covariates, self.bins))
        pool = self._mine(items, z, ArmComparison(training.treated, training.outcome), limits)
        sizes = {"rows with Z = 1": int(z.sum()), "conditions": len(pool.conditions)}
        sizes["mined"] = len(pool)
        warnings: tuple[Note, ...] = ()
        if self.screen and len(pool):
            pool, sizes["unbalanced"], warnings = self._screen(pool, training)
        sizes["pool"] = len(pool)
        notes = []
        if not len(pool):
            notes.append(
                f"No rule passed the screens with enough support and {MIN_ARM_ROWS} training rows "
                "in each arm. A lower min_support admits more candidates."
            )
        if training.clusters is not None:
            notes.append(
                "The search treats rows as independent; the split and the standard errors "
                "use the clusters."
            )
        return Candidates(pool, effects, sizes, tuple(notes), warnings)

    def _merit(self, arms: ArmComparison, table: np.ndarray) -> np.ndarray:
        if not self.screen:
            # Scrambling the counts fills the beam without regard to the effect.
            return (table * np.exp(np.arange(1, 5))).sum(axis=1) % 1
        if self.ranking == "effect":
            return arms.effect(table)
        evidence = arms.evidence(table)
        return np.where(evidence > 0, evidence, np.nan)

    def _mine(self, items: Items, z: np.ndarray, arms: ArmComparison, limits: Limits) -> Pool:
        """Mine the rules that are frequent among the rows with Z = 1, and among all rows."""
        fewest, fewest_z = (_rows_in(limits.min_support, n) for n in (len(z), int(z.sum())))

        def score(_: np.ndarray, cells: np.ndarray) -> np.ndarray:
            table = cells[:, :4] + cells[:, 4:]
            usable = (sum(cells.T[4:]) >= fewest_z) & (
                np.minimum(*arms.sizes(table)) >= MIN_ARM_ROWS
            )
            return np.where(usable, self._merit(arms, table), np.nan)

        def mine(improving: bool) -> np.ndarray:
            mined = frequent_itemsets(
                items.matrix,
                items.groups,
                fewest,
                limits.max_length,
                values=(arms.cell + 4 * z)[:, None] == np.arange(8),
                beam=self.beam or max(self.pool_size * (2 if self.screen else 10), _NARROWEST_BEAM),
                score=score,
                improving=improving,
            )
            return mined.members[~np.isnan(score(mined.counts, mined.sums))]

        if not self.screen or self.ranking == "effect":
            return Pool.of(items, mine(improving=False)).distinct()
        # Variants of one strong rule would fill the beam, so they are mined only to fill up.
        pool = Pool.of(items, mine(improving=True)).distinct()
        if arms.productive(pool).sum() >= self.pool_size:
            return pool
        members = np.vstack([pool.members, mine(improving=False)])
        shortest_first = np.argsort((members >= 0).sum(axis=1), kind="stable")
        return Pool.of(items, members[shortest_first]).distinct()

    def _screen(self, pool: Pool, training: Training) -> tuple[Pool, int, tuple[Note, ...]]:
        """Keep the best balanced rules, and count the unbalanced ones ranked among them."""
        matrix = np.ascontiguousarray(training.matrix)
        arms, testing, warnings = self._balance_plan(pool, replace(training, design=matrix))
        ranked = np.argsort(-self._merit(arms, arms.pool_table(pool)), kind="stable")
        if self.ranking == "evidence":
            ranked = ranked[np.argsort(~arms.productive(pool)[ranked], kind="stable")]
        bit_sets = (bits for block in pool.take(ranked).blocks() for bits in block)
        passing = (
            place
            for place, bits in enumerate(bit_sets)
            if not testing or arms.balanced(bits, matrix, self.balance)
        )
        kept = list(islice(passing, self.pool_size))
        tested = kept[-1] + 1 if len(kept) == self.pool_size else len(pool)
        return pool.take(ranked[kept]), tested - len(kept), warnings

    def _balance_plan(
        self, pool: Pool, training: Training
    ) -> tuple[ArmComparison, bool, tuple[Note, ...]]:
        """Choose plain or propensity-weighted rows, and whether to test their balance."""
        sample = pool.take(np.arange(0, len(pool), max(len(pool) // _SAMPLE, 1))).bits

        def enough_pass(arms: ArmComparison) -> bool:
            passed = sum(arms.balanced(bits, training.matrix, self.balance) for bits in sample)
            return passed >= _FEWEST_PASSING * len(sample)

        plain = ArmComparison(training.treated, training.outcome)
        if self.balance == 0 or enough_pass(plain):
            return plain, self.balance > 0, ()
        chance = np.where(training.treated, training.propensity, 1 - training.propensity)
        weighted = ArmComparison(training.treated, training.outcome, 1 / chance)
        testing = enough_pass(weighted)
        warning = CRSWarning.note(
            f"Fewer than {_FEWEST_PASSING:.0%} of the candidate rules pass the balance test, so "
            f"rules were screened on propensity-weighted rows{'' if testing else ', without it'}. "
            'Treatment may be confounded, or the rules too small to test; method="effect" '
            "adjusts its whole search for confounding.",
            plain="In most of the groups tried, {arms} may not be alike, which makes the search "
            "less sure.",
        )
        return weighted, testing, (warning,)


def doubts(rules: RuleSet, training: Training) -> tuple[Note, ...]:
    """A warning if the rules are not a causal rule set by the paper's Definition 1."""
    inside, treated = rules.mask(training.covariates), training.treated
    if not inside.any():
        return ()
    fitted = np.where(treated, training.treated_mean, training.control_mean)
    signed_chance = training.propensity - ~treated
    scores = training.treated_mean - training.control_mean
    scores = scores + (training.outcome - fitted) / signed_chance
    if scores[inside].mean() > scores.mean():
        return ()
    warning = CRSWarning.note(
        "These rules are not a causal rule set: even on the training rows, their doubly robust "
        "effect is no further in the direction sought than everyone's. They may predict the "
        'outcome, or select those who gain least. Use method="effect", which scores the effect.',
        plain="Even among the cases that chose it, the subgroup's effect does not stand out as "
        "sought.",
    )
    return (warning,)


def _epsilon(training: Training, runtime: Runtime) -> float:
    """The average effect by matching, whose cost is the square of the number of rows."""
    rows = np.arange(len(training))
    if len(rows) > _MOST_MATCHED_ROWS:
        share, rng = _MOST_MATCHED_ROWS / len(rows), runtime.rng("matching")
        arms = rows[training.treated], rows[~training.treated]
        rows = np.concatenate([rng.permutation(arm)[: _rows_in(share, len(arm))] for arm in arms])
    matrix, treated, outcome = training.matrix, training.treated, training.outcome
    return matched_effect(matrix[rows], treated[rows], outcome[rows]).estimate


def _rows_in(share: float, rows: int) -> int:
    return max(int(np.ceil(share * rows - 1e-9)), 1)
