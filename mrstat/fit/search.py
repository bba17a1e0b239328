"""The best of a slice's fits: that of its first terms, or of a rival that one of them proposes."""

import functools
from dataclasses import dataclass, replace

from mrstat.findings import Figures, Finding, Level
from mrstat.fit.objective import TOLERATED, Fit, Term
from mrstat.fit.solve import Solve
from mrstat.fit.task import Task
from mrstat.fit.terms import terms_of
from mrstat.fit.uncertainty import amplifications, undetermined
from mrstat.physics.tissue import RELAXATION, Parameter, Tissue

_DECISIVE = 5.0  # in the score; a fit that loses by less cannot be ruled out


@dataclass(frozen=True, eq=False)
class Tried:
    """One fit of the search."""

    name: str
    """"first", the term whose rival it is, or the parameter that it holds."""
    free: tuple[Parameter, ...]
    score: float
    misfit: float
    """The regional one."""
    iterations: int
    seconds: float
    tissue: Tissue


class Search:
    def __init__(self, task: Task, solve: Solve) -> None:
        self.tried: list[Tried] = []
        self._solve = solve
        self._search("first", task)
        self.least_misfit = self.kept.misfit
        """Before anything was held."""
        while not task.as_published and (name := undetermined(self.best, self.gains)):
            task = task.holding(name)
            if not set(task.free) & set(RELAXATION):
                task = functools.reduce(Task.holding, task.free, task)
            self._search(f"{name}_held", task)
        self.best.refine()

    def _search(self, name: str, task: Task) -> None:
        self._starts, self._rejected = terms_of(task), list[tuple[str, Tried]]()
        self.best, self.kept = self._attempt(name, task, self._starts)
        if self.best.has_signal and not task.as_published:
            for at in range(len(self._starts)):
                # What is found late may have misled the previews too.
                self._try_rivals(replace(task, progress=None), at)
        self.gains = amplifications(self.best)

    def _attempt(self, name: str, task: Task, starts: list[Term]) -> tuple[Fit, Tried]:
        fit = self._solve(task, starts)
        figures = fit.score, fit.misfit.regional, len(fit.schedule.history), fit.seconds
        self.tried.append(Tried(name, fit.task.free, *figures, fit.point.tissue))
        return fit, self.tried[-1]

    def _try_rivals(self, task: Task, at: int) -> None:
        for rival in list(self.best.terms[at].rivals(self.best)):
            pairs = zip(self.best.terms, self._starts, strict=True)
            starts = [term.carried(self.best) or start for term, start in pairs]
            starts[at] = rival
            fit, loser = self._attempt(rival.name, task, starts)
            if loser.score < self.kept.score:
                self.best, self._starts, self.kept, loser = fit, starts, loser, self.kept
            self._rejected.append((rival.name, loser))

    def ambiguities(self) -> list[Finding]:
        """Where a fit with about the best score has other maps."""
        found = {}
        for name, other in self._rejected:
            own, times = self.kept.tissue, self.best.point.problem.unknowns.relaxation
            if not times or other.score > self.kept.score + _DECISIVE:
                continue
            b1, *shifts = (
                abs(self.best.mean(own.coordinate(each) - other.tissue.coordinate(each)))
                for each in ("b1", *times)
            )
            if max(b1 * (name == "b1"), *shifts) > TOLERATED:
                level: Level = "doubtful" if max(shifts) > TOLERATED else "warning"
                figures: Figures = {"shift": max(shifts), "b1_shift": b1, "cause": name}
                found[name] = Finding("ambiguous", level, figures)
        return list(found.values())
