"""Sweeps on a private Ray, and on one that is reached by its loopback address."""

import json
import sys
from pathlib import Path

from ray.cluster_utils import Cluster

import torchfvi as fvi
from tests.known_values import Fatal
from torchfvi.calibration.sweeps.ray_workers import kept_private


def values(points, ray):
    result = fvi.sweep(lambda **own: Fatal(**own), points, ray=ray, workers=1)
    return [round(solution.value([0]).item(), 4) for solution in result]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    points = [{"pay": k, "kills": k == 3, "mark": folder / "killed"} for k in (1, 2, 3, 4)]
    report = {"local": values(points, True)}
    with kept_private():
        head = {"num_cpus": 1, "include_dashboard": False, "object_store_memory": 10**8}
        cluster = Cluster(initialize_head=True, head_node_args=head)
    try:
        report["host"] = cluster.address.rpartition(":")[0]
        report["address"] = values(points[:2], cluster.address)
    finally:
        cluster.shutdown()
    (folder / "report.json").write_text(json.dumps(report))
