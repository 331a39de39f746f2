"""Reads what a job of the command wrote."""

import json
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def runs(folder):
    return json.loads((Path(folder) / "summary.json").read_text())["runs"]


def events(folder):
    return EventAccumulator(str(folder), {"images": 0}).Reload()
