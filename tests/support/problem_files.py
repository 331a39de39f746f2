"""Small problem files, written into the current folder."""

from contextlib import ExitStack
from pathlib import Path

import torch
import yaml

from torch_eki.app.reading import keys
from torch_eki.app.reading.own_problem import own_case

MODEL = """
import numpy as np

def note(name, t):
    with open("solves.txt", "a") as file:
        print(name, len(t), file=file)

def line(slope, t, gain=1.0, **others):
    note(f"line{gain:g}", t)
    return gain * slope * t

def two(slope, t, **others):
    return {"v": slope * t, "i": 2 * slope + 0 * t}
"""
SLOPE = {"slope": {"distribution": "normal", "loc": 0, "scale": 10}}


def write_problem(table, model=(), data=(), file="p.yaml", settings=(), **problem):
    """Write a model, a table and a problem file with these keys, and return that file's `problem` section."""
    Path("model.py").write_text(MODEL)
    Path("data.csv").write_text(table)
    section = {"priors": SLOPE} | problem
    section["model"] = {"function": "model.py:line"} | dict(model)
    section["data"] = {"file": "data.csv", "inputs": ["t"]} | dict(data)
    Path(file).write_text(yaml.safe_dump({"problem": section, "figures": False, **dict(settings)}, sort_keys=False))
    return section


def build(*arguments, **problem):
    """Return the case of such a file."""
    settings = {"problem": write_problem(*arguments, base=str(Path.cwd()), **problem)}
    with ExitStack() as stack:
        return own_case(keys.completed(settings, {})["problem"], torch.device("cpu"), torch.float64, Path(), stack)


def solves():
    """Return the model's name and its number of rows, for each solve so far."""
    return (
        [tuple(line.split()) for line in Path("solves.txt").read_text().splitlines()]
        if Path("solves.txt").exists()
        else []
    )
