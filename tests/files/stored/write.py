"""Store a solution for each case that has none yet: python -m tests.files.stored.write

A file that is there is never replaced, since its worth is that an earlier version wrote it.
"""

import json
from pathlib import Path

from tests.files.stored.models_2 import CASES
from tests.storage.cases import answers, random_states, solve
from torchfvi.storage import container, fingerprint

if __name__ == "__main__":
    fingerprint.PROBES = 32  # A file brings its own probes, and fewer keep it small.
    folder = Path(__file__).parent / f"version_{container.VERSION}"
    for name, (make, settings) in CASES.items():
        if not (folder / f"{name}.safetensors").exists():
            solution = solve(make(), **settings)
            solution.save(folder / f"{name}.safetensors")
            states = random_states(solution.model, 8, box=solution.box)
            expected = {"states": states.tolist(), **answers(solution, states)}
            expected |= {
                name: getattr(solution, name) for name in ("converged", "iterations", "gain")
            }
            (folder / f"{name}.json").write_text(json.dumps(expected) + "\n")
