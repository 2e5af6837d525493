"""The controls of two shares of a solve, which together report to the control of the whole."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pjbd.parallel.control import Control, Delegate, Progress, Snapshot, Wish
from pjbd.parallel.groups.halves import Halves
from pjbd.parallel.runtime import MPI

States = list[Snapshot | None]  # One for each share; None for one that has not begun.

# Within an inner solve, a group agrees on whether to stop once in so many calls.
CALLS_A_CHECK = 16


@dataclass(frozen=True)
class Whole:
    """Its control, and how its progress and its state follow from those of the shares."""

    control: Control
    progress: Callable[[list[Progress]], Progress]
    state: Callable[[States], Snapshot]


class InTurn(Delegate):
    """All ranks work on the share `own`, while the other one waits."""

    def __init__(self, whole: Whole, states: States, progress: list[Progress], own: int) -> None:
        self._whole, self._states, self._own = whole, list(states), own
        self._progress = progress
        super().__init__(whole.control)
        others = whole.progress(progress).steps - progress[own].steps
        self.steps_beside = whole.control.steps_beside + others

    def _of_whole(self, progress: Progress) -> Progress:
        self._progress[self._own] = progress
        return self._whole.progress(self._progress)

    def glance(self, progress: Progress) -> Wish:
        return self._whole.control.glance(self._of_whole(progress))

    def tick(self, progress: Progress, snapshot: Callable[[], Snapshot]) -> bool:
        def state() -> Snapshot:
            states = list(self._states)
            states[self._own] = snapshot()
            return self._whole.state(states)

        return self._whole.control.tick(self._of_whole(progress), state)


class SideBySide(Control):
    """Each group works on its own share, and neither waits for the other between its steps.

    All ranks keep one nonblocking reduction going, round after round, which carries the progress
    and what the whole's control wishes. Both groups see the same result of each round. So when one
    calls for a checkpoint or a stop, they meet after their present steps, and tick together.
    """

    def __init__(self, whole: Whole, halves: Halves, progress: list[Progress]) -> None:
        self._whole, self._halves = whole, halves
        self._progress = progress  # That of the other group is a round or two old.
        self._busy, self._giving_up = True, False  # What this group says in a round,
        # and what the last round said of both.
        self._called, self._any_busy, self._given_up = Wish.NONE, True, False
        self._calls = 0
        self.stopped = False
        self._begin_round()

    def _glance_at_whole(self) -> Wish:
        return self._whole.control.glance(self._whole.progress(self._progress))

    def _begin_round(self) -> None:
        own, wish = self._halves.own, Wish.STOP if self._giving_up else self._glance_at_whole()
        self._table = np.zeros((3, 4))
        self._table[own] = _numbers(self._progress[own])
        self._table[2, :3] = wish, self._busy, self._giving_up
        self._round = self._halves.between.Iallreduce(MPI.IN_PLACE, self._table, MPI.MAX)

    def _end_round(self) -> None:
        self._round.Wait()
        other = 1 - self._halves.own
        self._progress[other] = _progress(self._table[other], self._progress[other].text)
        wish, busy, given_up = self._table[2, :3]
        self._called, self._any_busy, self._given_up = Wish(int(wish)), bool(busy), bool(given_up)
        if busy and not self._called:
            self._begin_round()

    def glance(self, progress: Progress) -> Wish:
        self._progress[self._halves.own] = progress
        if self.stopped:
            return Wish.STOP
        if not self._called and self._round.Test():
            self._end_round()
        # A stop may become due while a meeting for a checkpoint is still ahead.
        wish = self._glance_at_whole()
        return max(self._called, wish) if self._called else Wish.NONE

    def _agreed(self, progress: Progress) -> Wish:
        wish = Wish(self._halves.comm.allreduce(int(self.glance(progress)), MPI.MAX))
        if wish and not self._called:
            self._end_round()  # Another rank of the group has seen it end.
        return wish

    def halted(self) -> bool:
        self._calls += 1
        if self.stopped or self._calls < CALLS_A_CHECK:
            return self.stopped
        stop = self._agreed(self._progress[self._halves.own]) is Wish.STOP
        self._calls *= stop
        return stop

    def poll(self) -> None:
        self._calls = CALLS_A_CHECK
        super().poll()

    def tick(self, progress: Progress, snapshot: Callable[[], Snapshot]) -> bool:
        if not self.stopped and self._agreed(progress):
            self._meet(snapshot)
        return self.stopped

    def _meet(self, snapshot: Callable[[], Snapshot | None]) -> None:
        whole, halves = self._whole, self._halves
        self._progress = halves.told(self._progress[halves.own])
        self.stopped = self._given_up or whole.control.tick(
            whole.progress(self._progress), lambda: whole.state(halves.collected(snapshot()))
        )
        if not self.stopped:
            self._called = Wish.NONE
            self._begin_round()

    def finish(self, state: Snapshot | None, progress: Progress, give_up: bool) -> None:
        """Wait for the other group, and bring `state` to each meeting; or have it `give_up`."""
        self._progress[self._halves.own] = progress
        self._busy, self._giving_up = False, give_up
        while self._any_busy and not self.stopped:
            if self._called:
                self._meet(lambda: state)
            else:
                self._end_round()
        for warnings in self._halves.told(self.warnings):
            for message in warnings:
                self._whole.control.warn(message)

    def describe(self, activity: str) -> None:
        self._whole.control.describe(activity)

    def warn(self, message: str) -> None:
        super().warn(message)
        # Rank 0 shows it, so the second group's has to wait.
        if self._halves.own == 0:
            self._whole.control.warn(message)


def _numbers(progress: Progress) -> tuple[float, ...]:
    return progress.steps, progress.inner_iterations, progress.fraction, progress.found


def _progress(numbers: np.ndarray, text: str) -> Progress:
    steps, iterations, fraction, found = numbers.tolist()
    return Progress(int(steps), int(iterations), fraction, text, int(found))
