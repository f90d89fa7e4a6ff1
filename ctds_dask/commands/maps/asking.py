"""Questions to a model, put to its estimates and to draws from them, on Dask."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import TypeVar

from ctds_dask.commands.maps.basis import Basis
from ctds_dask.commands.maps.draws import draw_subjects
from ctds_dask.commands.maps.limits import Answer, Limits
from ctds_dask.commands.maps.room import machine_bytes
from ctds_dask.commands.maps.subject import Subject
from ctds_dask.commands.results import Results
from ctds_dask.compute.runner import Runner
from ctds_dask.errors import CtdsError, DamagedFileError, InputError

R = TypeVar("R")
_MOST_AT_ONCE = 512
NO_DRAWS = "The coefficients are taken as known. `--draws 40` adds 95 % limits."


def _attempt(task: Callable[[], R]) -> R | CtdsError:
    try:
        return task()
    except DamagedFileError:
        raise
    except CtdsError as error:
        return error.with_traceback(None)


def _in_rounds(
    runner: Runner, tasks: Iterable[Callable[[], R]], *, count: int, size: int, label: str
) -> Iterator[R | CtdsError]:
    """The result of each of `count` tasks, or why the model has none. A task takes about `size` bytes.

    A round has only as many as this machine could hold. Of those on other machines it holds just the results.
    """
    at_once = min(
        max(machine_bytes() // 2 // max(size // 10 if runner.foreign else size, 1), 1), _MOST_AT_ONCE
    )
    waiting = iter(tasks)
    with runner.progress.stage(label, count) as advance:
        while some := list(islice(waiting, at_once)):
            results = runner.each(_attempt, some, label)[::-1]
            advance(len(some))
            while results:
                yield results.pop()


def answer_each(basis: Basis, tasks: Mapping[str, Callable[[], R]], size: int) -> dict[str, R]:
    """The results by name. One that the model refuses is left out with a note, unless all are."""
    results = _in_rounds(basis.runner, tasks.values(), count=len(tasks), size=size, label="solve")
    found = dict(zip(tasks, results, strict=True))
    answers = {name: result for name, result in found.items() if not isinstance(result, CtdsError)}
    basis.leave_out(
        {name: own for name, own in found.items() if isinstance(own, CtdsError)}, others=len(answers)
    )
    return answers


@dataclass(frozen=True)
class Question:
    """`ask` answers for a draw of the `subject`, and takes `size` bytes. `estimate` is the subject's own answer."""

    subject: Subject
    ask: Callable[[Subject], Answer]
    estimate: Answer
    size: int


class Drawing:
    """The `limits` of some questions, filled as their answers to `count` draws each are gone through."""

    def __init__(self, run: Results, questions: Sequence[Question], count: int) -> None:
        kept = sum(values.nbytes for one in questions for values in one.estimate.values())
        if count and (2 * Limits.kept(count) + 4) * kept > machine_bytes():
            raise InputError(f"{count:,} draws of so many cells would exhaust memory. Lower `--draws`.")
        subjects = {one.subject.animal: one.subject for one in questions}
        self._drawn = {animal: draw_subjects(run, subject, count) for animal, subject in subjects.items()}
        self._questions, self._count = questions, count
        self.limits = [Limits(count) for _ in questions]

    def each_draw(self, runner: Runner) -> Iterator[dict[int, Answer | CtdsError]]:
        """Draw by draw, the answers by the number of their question."""
        draws = [self._drawn[one.subject.animal][0] for one in self._questions]
        asked = [number for number, own in enumerate(draws) if own]
        if not asked:
            return
        tasks = (
            partial(self._questions[number].ask, draws[number][k])
            for k in range(self._count)
            for number in asked
        )
        size = max(one.size for one in self._questions)
        answers = _in_rounds(runner, tasks, count=self._count * len(asked), size=size, label="draw limits")
        found = {}
        for k, answer in enumerate(answers):
            found[asked[k % len(asked)]] = answer
            if len(found) == len(asked):
                yield found
                found = {}

    def finish(self, runner: Runner) -> "Drawing":
        for answers in self.each_draw(runner):
            for number, answer in answers.items():
                self.limits[number].add(answer)
            if all(limits.hopeless for limits in self.limits):
                break
        return self

    def notes(self, number: int) -> list[str]:
        return [*self.limits[number].notes(), *self._drawn[self._questions[number].subject.animal][1]]
