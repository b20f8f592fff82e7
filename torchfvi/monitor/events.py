"""One TensorBoard event file.

It is written in the caller's thread. `SummaryWriter` writes from a thread of its own, where a full
disk cannot be caught, and a killed process loses what is still in its queue.
"""

import io
import os
import textwrap
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary


class Events:
    """A new event file in `folder`. Each call reaches the disk before it returns."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / f"events.out.tfevents.{time.time():.6f}.torchfvi.{os.getpid()}"
        self._write(0, file_version="brain.Event:2")

    def _write(self, step: int, **content: Any) -> None:
        event = Event(wall_time=time.time(), step=step, **content)
        with self.path.open("ab") as file:
            RecordWriter(file).write(event.SerializeToString())

    def start_at(self, step: int) -> None:
        """Have TensorBoard drop what an earlier solve in this folder logged from `step` on."""
        self._write(step, session_log=SessionLog(status=SessionLog.START))

    def scalars(self, step: int, numbers: Mapping[str, float]) -> None:
        """Those that are not finite in float32 are left out: they would only spoil a chart."""
        values = [Summary.Value(tag=t, simple_value=n) for t, n in numbers.items() if abs(n) < 3e38]
        self._write(step, summary=Summary(value=values))

    def histogram(self, step: int, tag: str, sample: np.ndarray) -> None:
        finite = sample[np.isfinite(sample)]
        if finite.size:
            pad = 1e-6 * np.abs(finite).max() or 0.5  # Equal entries still need bins of some width.
            bins = np.linspace(finite.min() - pad, finite.max() + pad, 21)
            self._write(step, summary=summary.histogram(tag, finite, bins))

    def picture(self, step: int, tag: str, png: bytes) -> None:
        width, height = Image.open(io.BytesIO(png)).size
        image = Summary.Image(width=width, height=height, colorspace=3, encoded_image_string=png)
        self._write(step, summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def text(self, step: int, tag: str, text: str) -> None:
        """As a block of code, in which no character is Markdown or HTML."""
        self._write(step, summary=summary.text(tag, textwrap.indent(text, "    ")))

    def hyperparameters(self, settings: Mapping[str, Any], metrics: Mapping[str, float]) -> None:
        """A row of the table that compares runs. The `metrics` are tags of scalars."""
        # Without the first part, TensorBoard makes columns of what all the runs have logged.
        for part in summary.hparams(dict(settings), dict(metrics))[1:]:
            self._write(0, summary=part)
