"""From a problem to a model that has been checked against the source."""

from dataclasses import dataclass, replace

from mor_fit.common.progress import Progress
from mor_fit.exceptions import muted
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.pins import least_order
from mor_fit.optimize.target import Target
from mor_fit.pipeline import closed_loop, posing, stable_or_not
from mor_fit.pipeline.options import Goal, Options
from mor_fit.pipeline.problem import Problem
from mor_fit.pipeline.solver import Solution
from mor_fit.pipeline.weights import Weights
from mor_fit.sources.samples import Samples

# If the source surprises the surrogate that a model was fitted to, it is sampled more closely.
_TIGHTENINGS = (1.0, 0.1, 0.01)
_WORTH_A_FEEDTHROUGH = 3  # times the error. Merely centring the error gains up to two.


@dataclass(frozen=True)
class Outcome:
    """A model, the problem it solves, the samples to judge it on, and what to warn of."""

    problem: Problem
    solution: Solution
    judged: Target
    caveats: list[str]


@dataclass(frozen=True)
class Search:
    """What stays the same while a problem is solved, and solved again under other weights."""

    samples: Samples | None
    goal: Goal
    options: Options
    bar: Progress

    def run(self, problem: Problem) -> Outcome:
        if problem.guessed_feedthrough:
            return self._with_feedthrough_if_needed(problem)
        return self._checked(problem)

    def _with_feedthrough_if_needed(self, problem: Problem) -> Outcome:
        """The outcome with a free D, if the same number of states does far worse without one.

        In discrete time D is the value at z = ∞, which a falling response says little about:
        Tustin's method makes a low-pass vanish at the Nyquist frequency, and gives it a D.
        """
        with muted():
            free = self._checked(replace(problem, feedthrough=None))
            goal = Goal(max(free.solution.system.order, least_order(problem.pins)), None)
            zero = replace(self, goal=goal)._checked(problem)
        errors = [found.judged.error(found.solution.system) for found in (free, zero)]
        level = max(errors[0], stable_or_not.NO_MATTER * free.judged.size)
        if errors[1] > _WORTH_A_FEEDTHROUGH * level:
            return free
        # The same samples and goal would give the same outcome again.
        return zero if self.samples is not None and goal == self.goal else self._checked(problem)

    def _checked(self, problem: Problem) -> Outcome:
        plain = self._plain_model(problem)
        for tighten in _TIGHTENINGS:
            reference = posing.sample(problem, self.samples, self.goal, tighten)
            solution, caveat = stable_or_not.solve(
                problem, reference, self.goal, self.options, self.bar, plain
            )
            if problem.weights.loop is not None and self._optimises:
                solution = replace(solution, system=self._best_in_loop(problem, solution, plain))
            judged, borne_out = reference.audit(solution.system, solution.target)
            if borne_out:
                break
        caveats = [caveat] if caveat else []
        if not borne_out:
            caveats.append(
                "New samples of the source kept differing from what the earlier ones predicted, so "
                "the error may be understated. If the source is noisy, give omega instead of band."
            )
        if closed_loop.destabilises(problem, solution.system):
            caveats.append(
                "The loop is unstable with the reduced model in place of the source. If it is "
                "stable with the source, ask for more states or a smaller tol."
            )
        return Outcome(problem, solution, judged, caveats)

    @property
    def _optimises(self) -> bool:
        """Whether the best model of one order is wanted, so that rival models can be compared."""
        return self.options.refine and bool(self.goal.exact_order)

    def _plain_model(self, problem: Problem) -> Realization | None:
        """The reduction without `weight`, `loop` and `band`, if that is another one.

        Optimising finds only a local minimum. Starting from this model too is what ensures that
        saying what matters never makes that worse.
        """
        plain, source = replace(problem, weights=Weights()), problem.plant.rest
        if self.samples is None and problem.plant.stable and problem.plant.poles is not None:
            plain = plain if source.improper else replace(plain, band=(0.0, problem.timebase.top))
        if not self._optimises or (plain.weights, plain.band) == (problem.weights, problem.band):
            return None
        return self._model(plain)

    def _best_in_loop(
        self, problem: Problem, solution: Solution, plain: Realization | None
    ) -> Realization:
        candidates = [solution.system]
        if plain is not None and plain.order == solution.system.order:
            candidates.append(plain)
        return closed_loop.best_in_loop(
            problem, solution.target, candidates, lambda other: self._model(other, solution.system)
        )

    def _model(self, problem: Problem, start: Realization | None = None) -> Realization:
        with muted():
            reference = posing.sample(problem, self.samples, self.goal)
            found = stable_or_not.solve(
                problem, reference, self.goal, self.options, self.bar, start
            )
        return found[0].system
