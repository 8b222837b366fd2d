"""`locate` on audio, with its defaults, beside SRP-PHAT and OpenSoundscape.

    python -m benchmarks.audio recorded FOLDER    the public sets, each case in a folder of its own
    python -m benchmarks.audio simulated          rooms (with pyroomacoustics), tones, choruses and shots
    python -m benchmarks.audio noise              an hour without a source, dry and in rain; with time and memory

A row of the truth is found if a source overlaps it in time and is within the gate; a shot must be timed to 0.1 s.
"Others" are sources that match no row, for each row. SRP-PHAT gets the threshold that suits each set best.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from benchmarks import audio_peers, audio_scenes
from benchmarks.common import show
from pfl_sim import locate
from pfl_sim.audio.clips import start_in_name

_ROUND = 0.1  # s
_HEADER = ["Set", "Rows", "Method", "Found", "Others", "Median miss (m)"]


def pflsim(folder: Path, case: dict[str, Any]) -> pd.DataFrame:
    files = sorted({folder / name for name in pd.read_csv(folder / "receivers.csv")["file"]})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sources = locate(
            files, folder / "receivers.csv", speed=case["speed"], region=case["region"], band=case["band"]
        ).sources
    if (origin := start_in_name(files[0])) is not None and len(sources):
        sources[["time", "end"]] = (sources[["time", "end"]] - origin) / pd.Timedelta(1, "s")
    return sources


def judge(name: str, case: dict[str, Any], truth: pd.DataFrame, found: pd.DataFrame, timed: bool) -> tuple[Any, int]:
    """Each row's miss, which is infinite if it was not found, and the number of others."""
    axes = list("xyz" if "fish" in name else "xy")
    misses = np.linalg.norm(truth[axes].to_numpy(float)[:, None] - found[axes].to_numpy(float), axis=2)
    (began, ended), (start, end) = (
        truth[["time", "end"]].to_numpy(float).T[..., None],
        found[["time", "end"]].to_numpy(float).T,
    )
    near = np.abs(began - start) <= _ROUND if timed and "shots" in name else (began <= end) & (ended >= start)
    matches = near & (misses <= case["gate"])
    return np.where(matches, misses, np.inf).min(axis=1, initial=np.inf), int((~matches.any(axis=0)).sum())


def compare(name: str, folders: list[Path], peers: bool) -> list[list[str]]:
    cases = [json.loads((folder / "case.json").read_text()) for folder in folders]
    truths = [pd.read_csv(folder / "truth.csv") for folder in folders]

    def totals(results: list[pd.DataFrame], timed: bool = True) -> tuple[float, float, float]:
        judged = [judge(name, *each, timed) for each in zip(cases, truths, results, strict=True)]
        misses = np.concatenate([own for own, _ in judged])
        found = misses[np.isfinite(misses)]
        return (
            len(found) / len(misses),
            sum(n for _, n in judged) / len(misses),
            np.median(found) if len(found) else np.nan,
        )

    figures = {"pflsim": totals(list(map(pflsim, folders, cases)))}
    if peers:
        maps = list(map(audio_peers.srp_phat, folders, cases))
        levels = np.quantile(pd.concat(maps)["score"], np.linspace(0, 1, 101))
        tried = [totals([own[own["score"] >= level] for own in maps], timed=False) for level in levels]
        # Where the truth lists only some of the sounds, others are no fault.
        figures["SRP-PHAT"] = max(tried, key=lambda own: own[0] - own[1] * (0.01 if name in ("birds", "fish") else 1))
    if peers and audio_peers.has_opensoundscape():
        figures["OpenSoundscape"] = totals(list(map(audio_peers.opensoundscape, folders, cases, truths)))
    rows = str(sum(map(len, truths)))
    return [[name, rows, method, f"{a:.0%}", f"{b:.0%}", f"{c:.3g}"] for method, (a, b, c) in figures.items()]


@click.group()
def main() -> None:
    pass


@main.command()
@click.argument("folder", type=click.Path(exists=True, path_type=Path))
@click.option("--cases", default="*/*", help="A pattern for the cases' folders.")
@click.option("--peers/--no-peers", default=True)
def recorded(folder: Path, cases: str, peers: bool) -> None:
    sets = defaultdict(list)
    for case in sorted(path.parent for path in folder.glob(f"{cases}/case.json")):
        sets[case.parent.name + f" {case.name.partition('_')[0]}" * (case.parent.name == "office")].append(case)
    show("Recorded audio", _HEADER, [row for name, own in sets.items() for row in compare(name, own, peers)])


@main.command()
@click.argument("names", nargs=-1, type=click.Choice(list(audio_scenes.SCENES)))
@click.option("--runs", default=3)
@click.option("--seed", default=100, help="The first. The defaults were chosen on seeds below 4.")
@click.option("--peers/--no-peers", default=True)
def simulated(names: tuple[str, ...], runs: int, seed: int, peers: bool) -> None:
    rows = []
    for name in names or audio_scenes.SCENES:
        with tempfile.TemporaryDirectory() as scratch:
            scenes = (audio_scenes.SCENES[name](np.random.default_rng([seed + run, len(name)])) for run in range(runs))
            rows += compare(name, [audio_scenes.write(s, Path(scratch, str(n))) for n, s in enumerate(scenes)], peers)
    show("Simulated audio", _HEADER, rows)


@main.command()
@click.option("--minutes", default=60)
@click.option("--drops", "rains", type=float, multiple=True, default=(0, 5), help="Clicks a second on each channel.")
@click.option("--array", "arrays", type=click.Choice(["room", "forest"]), multiple=True, default=("room", "forest"))
@click.option("--band", default="2000,8000", help="Empty for the default band.")
@click.option("--jobs", default=2)
def noise(minutes: int, rains: tuple[float, ...], arrays: tuple[str, ...], band: str, jobs: int) -> None:
    """Eight channels at 48 kHz, through the whole command. The file takes 2.8 GB an hour."""
    rows = []
    for array, drops in ((array, drops) for array in arrays for drops in rains):
        receivers = audio_scenes.WALLS if array == "room" else audio_scenes.FOREST[:8]
        scene = audio_scenes.noise(np.random.default_rng(100), receivers, 60 * minutes, drops, 48000)
        with tempfile.TemporaryDirectory() as scratch:
            folder = audio_scenes.write(scene, Path(scratch))
            command = [sys.executable, "-m", "pfl_sim", "locate", folder / "audio.wav", "--speed", "343"]
            command += ["--receivers", folder / "receivers.csv", "--out", folder / "out.csv", f"--jobs={jobs}"]
            before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
            subprocess.run([*command, *[f"--band={band}"] * bool(band)], check=True, capture_output=True)
            wall, after = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN)
            cpu, sources = sum(after[:2]) - sum(before[:2]), len(pd.read_csv(folder / "out.csv"))
        rows.append([array, f"{drops:g}", str(sources), f"{wall:.0f}", f"{cpu:.0f}", f"{after.ru_maxrss / 1024:.0f}"])
    header = ["Array", "Clicks a second", "Sources", "Wall s", "CPU s", "Largest process so far (MB)"]
    show(f"{minutes} minutes of noise", header, rows)


if __name__ == "__main__":
    main()
