"""A plugin for dask's scheduler that kills workers at chosen moments of a run, and counts what is computed again."""

import os
import signal
from collections import Counter
from typing import Any

from distributed import Scheduler, SchedulerPlugin

from xcd.engine.run import PENDING_STATES

Moment = tuple[str, int]
"""A kind of result, and how many of that kind have been computed."""

ANY = "any"
STORED = "stored"
"""What a square of a connected operator keeps until the rest of the scene has answered."""
BLOCK = "block"
"""A finished tile of a connected operator."""


def moments_to_kill(results: dict[str, int]) -> list[Moment]:
    """Choose moments from an undisturbed run's counts of results.

    They are halfway through what the connected operators store, and at their last finished tile. For a method that
    has no such operator, the moment is halfway through all its tasks.
    """
    if STORED not in results:
        return [(ANY, (results[ANY] + 1) // 2)]
    return [(STORED, (results[STORED] + 1) // 2), (BLOCK, results[BLOCK])]


def _stage_and_token(key: tuple) -> tuple[str, str]:
    """Take apart a task's name, which is ``label_stage-token``."""
    prefix, _, token = key[0].rpartition("-")
    return prefix.rpartition("_")[2], token


class WorkerLoss(SchedulerPlugin):
    """At each moment, kill the worker that has just computed the result, before anyone can fetch it.

    Parameters
    ----------
    process_ids
        By the worker's name.
    """

    name = "worker-loss"

    def __init__(self, moments: list[Moment], process_ids: dict[str, int]) -> None:
        self.moments = list(moments)
        self.process_ids = process_ids
        self.runs: Counter[tuple] = Counter()
        self.results: Counter[str] = Counter()
        self.connected_tokens: set[str] = set()
        self.kills: list[dict[str, Any]] = []
        self.runs_when_lost: list[dict[tuple, int]] = []
        """For each kill, how often each result that went with the worker had been computed."""

    def start(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler

    def transition(self, key: Any, start: str, finish: str, *args: Any, **details: Any) -> None:
        if (start, finish) != ("processing", "memory") or not isinstance(key, tuple):
            return
        stage, token = _stage_and_token(key)
        if stage == STORED:
            self.connected_tokens.add(token)
        kinds = [ANY, stage] if token in self.connected_tokens else [ANY]
        self.runs[key] += 1
        if self.runs[key] == 1:
            self.results.update(kinds)
        worker = self.scheduler.workers[details["worker"]]
        is_alive = all(kill["worker"] != worker.name for kill in self.kills)
        if is_alive and self._is_due(kinds):
            del self.moments[0]
            self._kill(worker)

    def _is_due(self, kinds: list[str]) -> bool:
        if not self.moments:
            return False
        kind, count = self.moments[0]
        return kind in kinds and self.results[kind] >= count

    def _kill(self, worker: Any) -> None:
        os.kill(self.process_ids[worker.name], signal.SIGKILL)
        lost = [task.key for task in worker.has_what if len(task.who_has) == 1 and task.key in self.runs]
        self.runs_when_lost.append({key: self.runs[key] for key in lost})
        kill = {
            "worker": worker.name,
            "done": self.runs.total(),
            "pending": sum(task.state in PENDING_STATES for task in self.scheduler.tasks.values()),
            "lost": len(lost),
            "connected": sum(_stage_and_token(key)[1] in self.connected_tokens for key in lost),
        }
        self.kills.append(kill)

    def report(self) -> dict[str, Any]:
        """Return the counts of tasks and of results, and what each kill cost."""
        kills = []
        for kill, runs_then in zip(self.kills, self.runs_when_lost):
            again = sum(self.runs[key] > runs for key, runs in runs_then.items())
            kills.append({**kill, "again": again})
        return {"tasks": self.runs.total(), "results": dict(self.results), "kills": kills}


def report(dask_scheduler: Scheduler) -> dict[str, Any]:
    """Return the plugin's report. This runs on the scheduler."""
    return dask_scheduler.plugins[WorkerLoss.name].report()
