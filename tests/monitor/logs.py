"""Reading a log back with TensorBoard's own reader, and interrupting a process that writes one."""

import io
import os
import signal
import subprocess
import sys
import time

import pytest
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.monitor import saver

needs_signals = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


class Log:
    def __init__(self, folder):
        sizes = {"images": 0, "scalars": 0, "tensors": 0}
        self.events = EventAccumulator(str(folder), sizes).Reload()
        self.tags = self.events.Tags()

    def scalars(self, tag):
        return [event.value for event in self.events.Scalars(tag)]

    def steps(self, tag):
        return [event.step for event in self.events.Scalars(tag)]

    def text(self, tag):
        return self.events.Tensors(f"{tag}/text_summary")[-1].tensor_proto.string_val[0].decode()

    def picture(self, name):
        png = self.events.Images(f"at_a_glance/{name}")[-1].encoded_image_string
        return Image.open(io.BytesIO(png)).convert("RGB")


def interrupted(arguments, folder, number):
    """The status and the errors of Python with `arguments`, signalled while it solves slowly."""

    def is_under_way():
        if number == signal.SIGKILL:
            return (folder / "checkpoint.safetensors").exists()
        return any(b"convergence/distance" in f.read_bytes() for f in folder.glob("events*"))

    command = [sys.executable, *map(str, arguments)]
    environment = os.environ | {saver.SLOW: str(folder)}
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as child:
        try:
            deadline = time.monotonic() + 120
            while not is_under_way():
                assert child.poll() is None, child.stderr.read()
                assert time.monotonic() < deadline
                time.sleep(0.02)
            child.send_signal(number)
            errors = child.communicate(timeout=120)[1]
        finally:
            child.kill()
    return child.returncode, errors
