"""The seam between one process and several: who holds which rows, and how vectors are joined."""

import atexit
import os
from typing import Any

import torch
from torch import Tensor, distributed

from torchfvi.model.devices import Device, resolve_device


class Shard:
    """The whole of a solve, in one process."""

    rank, count = 0, 1

    def rows(self, size: int) -> slice:
        """The nodes whose rows of the operator this process holds."""
        return slice(0, size)

    def gather(self, own: Tensor, size: int) -> Tensor:
        """The entries [size, ...] of all the nodes, from each process's own."""
        return own

    def least(self, number: float, device: torch.device) -> float:
        """The smallest of the processes' numbers, so that all of them decide alike."""
        return number

    def listed(self, own: Any) -> list[Any]:
        """What each of the processes holds, in their order."""
        return [own]


class DistributedShard(Shard):
    """One rank's share of a solve under torch.distributed. Every rank holds whole value vectors."""

    def __init__(self, device: torch.device) -> None:
        """Vectors travel by way of `device`, also where a model had to stay on the host."""
        self.device = device
        self.rank, self.count = distributed.get_rank(), distributed.get_world_size()

    def rows(self, size: int) -> slice:
        if size < self.count:
            raise ValueError(f"{self.count} processes cannot share {size} nodes.")
        return self._rows(self.rank, size)

    def _rows(self, rank: int, size: int) -> slice:
        return slice(rank * size // self.count, (rank + 1) * size // self.count)

    def gather(self, own: Tensor, size: int) -> Tensor:
        padded = own.new_zeros(-(-size // self.count), *own.shape[1:], device=self.device)
        padded[: len(own)] = own
        parts = [torch.empty_like(padded) for _ in range(self.count)]
        distributed.all_gather(parts, padded)
        shares = (self._rows(rank, size) for rank in range(self.count))
        return torch.cat(
            [part[: rows.stop - rows.start] for part, rows in zip(parts, shares, strict=True)]
        ).to(own.device)

    def least(self, number: float, device: torch.device) -> float:
        shared = torch.tensor(number, dtype=torch.float64, device=self.device)
        distributed.all_reduce(shared, distributed.ReduceOp.MIN)
        return shared.item()

    def listed(self, own: Any) -> list[Any]:
        parts: list[Any] = [None] * self.count
        distributed.all_gather_object(parts, own)
        return parts


def join_processes(given: Device) -> tuple[Shard, torch.device]:
    """This rank's shard and device. The process group is started if the caller has not."""
    if torch.cuda.is_available() and (given is None or str(given) == "cuda"):
        # A scheduler may show each process its own GPU alone.
        given = int(os.environ.get("LOCAL_RANK", torch.cuda.current_device()))
        given %= torch.cuda.device_count()
    device = resolve_device(given)
    if device.type == "cuda":
        torch.cuda.set_device(device)  # NCCL's collectives go by it.
    if not distributed.is_initialized():
        if "RANK" not in os.environ:
            raise ValueError(
                "distributed=True needs several processes: start the program with torchrun, or "
                "call torch.distributed.init_process_group first."
            )
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
        atexit.register(_leave)
    return DistributedShard(device), device


def _leave() -> None:
    if distributed.is_initialized():
        distributed.destroy_process_group()
