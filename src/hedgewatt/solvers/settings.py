"""The settings that users give to any solve."""

import math
import time
from contextlib import AbstractContextManager
from dataclasses import dataclass

from hedgewatt.options import Checked, Count, NonNegativeInt, Positive, Share
from hedgewatt.solvers.choice import SolverName, candidates
from hedgewatt.solvers.protocol import Limits
from hedgewatt.workers import Scheduler, Workers, check_scheduler, cores, open_workers


@dataclass(frozen=True, kw_only=True)
class Settings(Checked):
    """The validated keyword arguments that `solve` takes whatever the method."""

    gap: Share = 1e-4
    time_limit: Positive | None = None
    seed: NonNegativeInt = 0
    solver: SolverName = "auto"
    workers: Count | None = None
    scheduler: Scheduler = None

    def __post_init__(self) -> None:
        super().__post_init__()
        candidates(self.solver)[0].check_installed()
        check_scheduler(self.scheduler)

    @property
    def threads(self) -> int:
        return self.workers or cores()

    def limits(self) -> Limits:
        """Return the limits of a solve that starts now."""
        return Limits(self.gap, time.monotonic() + (self.time_limit or math.inf), self.seed, self.threads)

    def open_workers(self) -> AbstractContextManager[Workers]:
        return open_workers(self.scheduler, self.threads)
