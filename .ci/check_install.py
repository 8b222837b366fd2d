"""Installs pflsim as a stranger would, outside the checkout, and uses every command.

    python .ci/check_install.py [wheel] [git] [oldest]

`git` installs the last commit. `oldest` runs the tests with every dependency at its lower bound.
"""

import os
import shlex
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def check(kind: str, scratch: Path) -> None:
    venv.create(scratch / "venv", with_pip=True)
    programs = scratch / "venv" / ("Scripts" if os.name == "nt" else "bin")
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(program: str, *arguments: object, folder: Path = scratch) -> str:
        command = [str(programs / program), *map(str, arguments)]
        done = subprocess.run(command, cwd=folder, env=environment, text=True, capture_output=True)
        if done.returncode:
            sys.exit(f"{kind}: {shlex.join(command)} failed\n{done.stdout}\n{done.stderr}")
        return done.stdout

    if kind == "git":
        run("pip", "install", f"git+{ROOT.as_uri()}")
    else:
        run("pip", "wheel", "--no-deps", "--wheel-dir", scratch, ROOT)
        run("pip", "install", *scratch.glob("*.whl"), *(lower_bounds() if kind == "oldest" else ()))
    run("pflsim", "init", "room")
    run("pflsim", "run", "quick", "--runs", "2")
    run("pflsim", "sweep", "scenario.p_d", "room.yaml", "--values", "0.8,0.9", "--runs", "2")
    run("pflsim", "init", "plugin")
    run("pflsim", "run", "plugin.yaml", "--plugin", "plugin.py", "--runs", "1")
    run("pflsim", "report")
    locate = shlex.split(run("pflsim", "simulate", "room.yaml", "--runs", "3", "--out", "scenes"))
    run(*locate, "--out", "sources.csv", "--plot", "sources.png")
    park = ROOT / "examples/park"
    run(
        "pflsim",
        "locate",
        park / "calls.csv",
        "--receivers",
        park / "recorders.csv",
        "--speed",
        340,
        "--out",
        "s.geojson",
    )
    garden = ROOT / "examples/garden"
    run("pflsim", "locate", *garden.glob("*.flac"), "--receivers", garden / "receivers.csv", "--speed", 343)
    for name in ("s.geojson", "results/quick/summary.csv", "results/report.html", "sources.csv", "sources.png"):
        if not (scratch / name).stat().st_size:
            sys.exit(f"{kind}: {name} is empty")
    if kind == "oldest":
        print(run("python", "-m", "pytest", "-n", "2", folder=ROOT).splitlines()[-1])
    print(f"{kind}: init, run, sweep, report, simulate and locate work")


def lower_bounds() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    wanted = [*project["dependencies"], *extras["cluster"], *extras["test"]]
    return [requirement.replace(">=", "==") for requirement in wanted if ">=" in requirement]


if __name__ == "__main__":
    for name in sys.argv[1:] or ["wheel"]:
        with tempfile.TemporaryDirectory() as folder:
            check(name, Path(folder))
