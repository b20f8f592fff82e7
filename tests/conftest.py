import os

import torch

if "PYTEST_XDIST_WORKER" in os.environ:
    # Parallel workers that each spin up every core only slow each other down.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
