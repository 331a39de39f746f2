"""The progress bar, and the lines that stand in for it."""

import io
import re
import sys

import pytest
import torch
from cases import assert_same_result, decay, decay_problem

import torch_eki as eki
from torch_eki.solving import progress


class Clock:
    now = 0.0

    def monotonic(self):
        return self.now


@pytest.fixture
def slow_problem(monkeypatch):
    """Each solve takes a minute, and the third fails."""
    monkeypatch.setattr(progress, "time", clock := Clock())

    def model(values):
        clock.now += 60
        assert clock.now != 180
        return decay(torch.tensor(values)[None])[0]

    return decay_problem(eki.Function(model))


def test_lines_follow_each_solve_and_know_the_time_left(slow_problem):
    lines = []
    result = eki.invert(slow_problem, update=eki.ESMDA(2), ensemble_size=10, progress=lines.append)
    count = result.model_evaluations
    assert [int(line.split()[0]) for line in lines] == [*range(1, count + 1), count]
    assert lines[3] == "4 of 21 solves, 1 failed, 4:00 gone, about 17:00 left"
    assert f"misfit {result.history[0].misfit:.4g}" in lines[12]
    assert lines[-1] == f"{count} of {count} solves, 1 failed, misfit {result.misfit:.4g}, {count}:00 gone"


def test_without_a_schedule_the_time_left_is_the_budgets_or_the_batchs(slow_problem):
    lines = []
    eki.invert(slow_problem, ensemble_size=10, progress=lines.append)
    assert re.fullmatch(r"12 solves, 1 failed, misfit \S+, 12:00 gone, 8:00 left in this batch", lines[11])
    lines.clear()
    eki.invert(slow_problem, eki.LocalPC(budget=100), progress=lines.append)
    assert lines[0] == "1 of at most 100 solves, 1:00 gone, up to 1:39:00 left"


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_gets_a_bar_that_is_redrawn_in_place(slow_problem, monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    eki.invert(slow_problem, update=eki.ESMDA(2), ensemble_size=10, progress=True)
    drawn = sys.stderr.getvalue()
    assert "\n" not in drawn
    assert re.findall(r"\r\|.*?\| (\d+) of 21", drawn) == [str(count) for count in range(1, 22)]


def test_a_run_without_a_known_end_never_shows_a_full_bar(slow_problem, monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    eki.invert(slow_problem, ensemble_size=10, progress=True)
    bars = re.findall(r"\r\|(.*?)\|", sys.stderr.getvalue())
    assert max(len(bar.rstrip()) for bar in bars) == 15  # 9 of a batch of 10, in 16 letters


def test_on_a_narrow_terminal_the_bar_gives_way_to_the_time_left(slow_problem, monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr("tqdm.std._screen_shape_wrapper", lambda: lambda file: (79, 24))
    eki.invert(slow_problem, eki.LocalPC(budget=100), progress=True)
    lines = [line.rstrip() for line in sys.stderr.getvalue().split("\r") if "misfit" in line]
    assert 70 < max(map(len, lines)) <= 79
    assert all(line.endswith(" left") for line in lines[:-1])


def test_it_is_opt_in_and_changes_nothing(capsys):
    quiet = eki.invert(decay_problem(), ensemble_size=10)
    assert capsys.readouterr() == ("", "")
    assert_same_result(quiet, eki.invert(decay_problem(), ensemble_size=10, progress=True))
    out, error = capsys.readouterr()
    assert (out, "\r" in error) == ("", False)
    assert error.splitlines()[-1].startswith(f"{quiet.model_evaluations} solves, misfit")
