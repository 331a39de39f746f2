"""What its figures add to the default command, in processor seconds, beside another checkout's if one is given."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support.measuring import hardware

ROOT = Path(__file__).resolve().parents[2]


def command_seconds(checkout, figures):
    """Run the default command of a checkout in a new process, from start to exit."""
    with tempfile.TemporaryDirectory() as folder:
        before = os.times()
        command = [sys.executable, "-m", "torch_eki", f"figures={figures}"]
        environment = os.environ | {"PYTHONPATH": str(Path(checkout).resolve())}
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def figure_seconds(checkouts, rounds=5):
    """Return each checkout's best seconds with figures and without. They take turns; other load only adds time."""
    runs = [(checkout, figures) for checkout in checkouts for figures in (True, False)]
    times = [[command_seconds(*run) for run in runs] for _ in range(rounds)]
    best = [min(column) for column in zip(*times, strict=True)]
    return list(zip(best[::2], best[1::2], strict=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("others", nargs="*", type=Path, help="checkouts to compare with")
    parser.add_argument("--rounds", type=int, default=5)
    given = parser.parse_args()
    print(hardware())
    checkouts = [ROOT, *given.others]
    for checkout, (drawn, plain) in zip(checkouts, figure_seconds(checkouts, given.rounds), strict=True):
        print(f"{checkout}: {drawn:.2f} s, of which figures {drawn - plain:.2f} s")
