"""Compute checkpoints now, so that several later steps share one computation of them."""

from collections.abc import Sequence
from typing import Any

from dask.task_spec import TaskRef

from xcd.engine.checkpoint import Checkpoint
from xcd.engine.evaluator import Evaluator
from xcd.engine.field import Field, substitute
from xcd.engine.graph import Graph
from xcd.engine.run import active_client, hold, stream
from xcd.engine.window import Shape, chunk_windows


class CheckpointCache:
    """The checkpoints that one call has computed, so that ``detect`` does not repeat what its ``fit`` did."""

    def __init__(self) -> None:
        self._persisted: dict[str, Field] = {}

    def persist(self, *fields: Field) -> list[Field]:
        """Compute the checkpoints that the fields read, and return equal fields that read the stored blocks."""
        sources = Evaluator(*fields).sources
        lazy = [source for source in sources if isinstance(source, Checkpoint) and not source.persisted]
        if missing := [source for source in lazy if source.token not in self._persisted]:
            persisted = _persist_locally(missing) if active_client() is None else _persist_on_cluster(missing)
            self._persisted.update({source.token: stored for source, stored in zip(missing, persisted)})
        return self.reuse(*fields)

    def reuse(self, *fields: Field) -> list[Field]:
        """Return equal fields that read whichever of their checkpoints were persisted. Nothing is computed."""
        return substitute(fields, self._persisted)


def persist(*fields: Field) -> list[Field]:
    """Compute the checkpoints that the fields read, and return equal fields that read the stored blocks."""
    return CheckpointCache().persist(*fields)


def _block_tasks(checkpoint: Checkpoint) -> dict[Shape, TaskRef]:
    """Refer to the task of each block, by its position in the grid."""
    chunks = checkpoint.blocks.chunks[-2:]
    return {index: checkpoint.block_task(index) for index, _ in chunk_windows(chunks)}


def _joint_graph(checkpoints: Sequence[Checkpoint]) -> tuple[Graph, list[TaskRef]]:
    """Join the checkpoints' graphs, so that what they share is computed once, and list their blocks."""
    graph = Graph("persist", [checkpoint.token for checkpoint in checkpoints])
    tasks: list[TaskRef] = []
    for checkpoint in checkpoints:
        graph.depend_on(checkpoint.blocks)
        tasks += _block_tasks(checkpoint).values()
    return graph, tasks


def _progress_label(checkpoints: Sequence[Checkpoint]) -> str:
    return checkpoints[0].label.replace("_", " ").capitalize()


def _persist_locally(checkpoints: Sequence[Checkpoint]) -> list[Checkpoint]:
    """Compute the blocks into scratch files, and make each a constant of a new graph."""
    graph, tasks = _joint_graph(checkpoints)
    blocks: dict[Any, Any] = {}

    def keep(position: int, block: Any) -> None:
        blocks[tasks[position].key] = block

    stream(graph, tasks, keep, _progress_label(checkpoints))
    persisted = []
    for checkpoint in checkpoints:
        constants = Graph(f"{checkpoint.label}_persisted", checkpoint.token)
        nodes = {}
        for (row, col), task in _block_tasks(checkpoint).items():
            nodes[row, col] = constants.data(f"{row}_{col}", blocks[task.key])
        chunks = checkpoint.blocks.chunks[-2:]
        array = constants.array("block", nodes, checkpoint.leading_shape, chunks, checkpoint.dtype)
        persisted.append(checkpoint.persisted_as(array))
    return persisted


def _persist_on_cluster(checkpoints: Sequence[Checkpoint]) -> list[Checkpoint]:
    """Compute the blocks on the workers, and hold their futures.

    The graph stays as it was. While the futures live, the scheduler finds the blocks' keys in memory; once
    the client has closed, or under another scheduler, the blocks are computed again.
    """
    graph, tasks = _joint_graph(checkpoints)
    futures = hold(graph, tasks, _progress_label(checkpoints))
    return [checkpoint.persisted_as(checkpoint.blocks, futures) for checkpoint in checkpoints]
