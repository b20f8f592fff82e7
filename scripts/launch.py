"""Set up an environment for this checkout, and use it. It needs Python alone, on any system.

    launch.py quickstart [OPTIONS]   solve Pendulum-v1, and roll it out in Gymnasium's own
    launch.py test [OPTIONS]         run the tests; pytest's option -m "" adds the slow ones
    launch.py setup EXTRAS           only install

The environment is .venv, or $TORCHFVI_VENV, at the versions of constraints.txt.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / os.environ.get("TORCHFVI_VENV", ".venv")
PROGRAMS = VENV / ("Scripts" if os.name == "nt" else "bin")


def run(*module: str) -> None:
    """Run a module in the environment, and end this script if it fails."""
    path = os.pathsep.join([str(PROGRAMS), os.environ.get("PATH", "")])
    environment = os.environ | {"PATH": path, "PYTHONUTF8": "1"}
    command = [PROGRAMS / "python", "-m", *module]
    if status := subprocess.run(command, cwd=ROOT, env=environment).returncode:
        sys.exit(status)


def set_up(extras: str) -> None:
    """It does nothing if all is in place."""
    if not any(PROGRAMS.glob("pip*")):
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
    wanted = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt"))
    stamp = VENV / f"installed-{extras}"
    if not stamp.exists() or stamp.read_bytes() != wanted:
        print(f"Installing torchfvi[{extras}] into {VENV} ...", file=sys.stderr)
        run("pip", "install", "-qq", "--constraint=constraints.txt", "--editable", f".[{extras}]")
        stamp.write_bytes(wanted)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["setup", extras]:
            set_up(extras)
        case ["quickstart", *options]:
            set_up("plot")
            run("torchfvi", "solve", "Pendulum-v1", *options)
            activate = f"{'' if os.name == 'nt' else 'source '}{PROGRAMS / 'activate'}"
            print(f"To use torchfvi and tensorboard in this shell: {activate}")
        case ["test", *options]:
            set_up("dev")
            parallel = ["--numprocesses=auto", "--maxprocesses=8", "--dist=worksteal"]
            run("pytest", *parallel, "-q", "-m", "not slow", *options)
        case _:
            sys.exit(__doc__)
