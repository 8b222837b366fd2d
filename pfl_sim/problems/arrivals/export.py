"""Writes a config's scenes as the files of arrival times that `locate` reads."""

from pathlib import Path

import numpy as np
from tqdm import tqdm

from pfl_sim.experiment.config import Config
from pfl_sim.files.csv_writer import row_writer, write_table
from pfl_sim.problems.arrivals.trial import draw
from pfl_sim.streams import scene_generator

FILES = ("receivers.csv", "arrivals.csv", "truth.csv")


def export_scenes(config: Config, folder: Path, stream: bool = False) -> None:
    """Each run is a frame whose clock starts at 0. In a stream, each begins when the one before has been heard out."""
    receivers, arrivals, truth = (folder / name for name in FILES)
    names, skip = list(config.scenario.receivers), int(stream)  # a stream has no frame column
    with (
        row_writer(arrivals, ("frame", "receiver", "time")[skip:]) as write_arrivals,
        row_writer(truth, ("frame", "x", "y", "z", "time")[skip:]) as write_truth,
    ):
        for run in tqdm(range(config.runs), unit="frame", delay=1):
            scene = draw(config.scenario, scene_generator(config.seed, run)).truth
            pulses, start = scene.pulses, run * scene.pulses.duration if stream else 0.0
            sources = np.column_stack([scene.sources, start + scene.emissions])[np.argsort(scene.emissions)]
            write_truth([run, *source][skip:] for source in sources.tolist())
            # In the order of time, which gives away no source.
            times = start + pulses.times + start * config.scenario.clock_gains[pulses.receiver_of]
            heard = sorted(zip(times.tolist(), pulses.receiver_of.tolist(), strict=True))
            write_arrivals((run, names[receiver], time)[skip:] for time, receiver in heard)
            if not heard and not stream:
                write_arrivals([(run, names[0], None)])  # an empty time keeps a silent frame in the file
        rows = ((name, *point) for name, point in config.scenario.receivers.items())
        write_table(receivers, ("receiver", "x", "y", "z"), rows)
