"""compare: its numbers, its verdicts, its refusals, and its table in the report."""

import dataclasses
import functools
import math
import shutil

import pytest
import torch
from cases import TUTORIAL
from hypothesis import given
from hypothesis import strategies as st
from jobs import table
from torch.distributions import LogNormal, MultivariateNormal, Normal

import torch_eki as eki
from torch_eki.results.basis import basis_of

X = torch.linspace(-1, 1, 12, dtype=torch.float64)
DATA = 0.5 + 0.8 * X + 0.1 * torch.randn(12, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def polynomial(terms, data=DATA, noise=0.1):
    matrix = X[:, None] ** torch.arange(terms)
    return eki.InverseProblem(lambda p: p @ matrix.T, Normal(torch.zeros(terms), 1.0), data, noise)


@functools.cache
def fitted(terms, noise=0.1):
    return eki.invert(polynomial(terms, noise=noise), eki.Posterior(draws=500))


def stating(evidence, error=0.01, like=None, **changes):
    changes = {"log_evidence": evidence, "log_evidence_error": error, "warnings": ()} | changes
    return dataclasses.replace(like or fitted(2), **changes)


def codes(comparison):
    return [found.code for found in comparison.findings]


def test_polynomials_get_the_probabilities_of_the_closed_form(tmp_path):
    fitted(3).save(tmp_path / "result.pt")
    found = eki.compare({"flat": fitted(1), "parabola": eki.Result.load(tmp_path / "result.pt"), "line": fitted(2)})
    powers = [X[:, None] ** torch.arange(terms) for terms in (2, 3, 1)]
    exact = [MultivariateNormal(0 * X, one @ one.T + 0.01 * torch.eye(12)).log_prob(DATA) for one in powers]
    assert found.names == ("line", "parabola", "flat")
    assert found.best == "line"
    assert list(found.probabilities.values()) == pytest.approx(torch.stack(exact).softmax(0).tolist(), abs=0.03)
    assert found.to_pandas().loc["line", "log_evidence"] == fitted(2).log_evidence
    assert "doubtful_evidence" in codes(found)
    assert "The fit of flat" in str(found)


@given(st.lists(st.floats(-1e4, 1e4), min_size=2, max_size=5), st.floats(0, 3))
def test_probabilities_add_up_and_fall_with_the_rank(values, error):
    found = eki.compare({f"m{i}": stating(value, error) for i, value in enumerate(values)})
    chances = list(found.probabilities.values())
    assert sum(chances) == pytest.approx(1)
    assert chances == sorted(chances, reverse=True)
    assert all(0 <= doubt < 1 for doubt in found.probability_errors.values())
    assert str(found)


def test_the_verdict_allows_for_the_odds_and_for_the_errors():
    def verdict(lead, error):
        return eki.compare({"b": stating(0.0, error), "a": stating(lead, error)})

    clear = verdict(math.log(20), 0.05)
    assert not clear.tied
    assert clear.verdict == "The data favour a over b, by odds of 20 to 1."
    assert clear.probability_errors["a"] == pytest.approx(20 / 21**2 * 0.05 * 2**0.5, rel=0.01)
    assert verdict(0.5, 0.01).tied == ("b",)
    assert "cannot be told apart: odds" in str(verdict(0.5, 0.01))
    assert verdict(3.0, 1.0).tied == ("b",)
    assert "cannot be told apart: the errors" in str(verdict(3.0, 1.0))


def test_a_default_prior_is_named_only_where_it_decides():
    vague = fitted(2, "estimate")
    found = eki.compare({"known": fitted(2), "estimated": vague})
    assert found.best == "known"
    assert codes(found) == ["vague_prior"]
    assert found.findings[0].subject == "estimated"
    # With a narrow prior about the answer, the evidence rises by nearly all of the stated cost.
    narrow = eki.invert(polynomial(2, noise=LogNormal(vague.noise_std.log().mean(), 0.2)), eki.Posterior(draws=500))
    assert narrow.log_evidence - vague.log_evidence == pytest.approx(found.findings[0].value, abs=0.6)
    assert codes(eki.compare({"known": fitted(2), "stated": narrow})) == []
    assert codes(eki.compare({"a": stating(2.0, like=vague), "b": stating(0.0, like=vague)})) == []
    assert codes(eki.compare({"a": stating(30.0), "b": stating(0.0, like=vague)})) == []
    assert codes(eki.compare({"a": stating(0.0), "b": stating(2.0, like=vague)})) == []
    assert codes(eki.compare({"a": stating(0.0), "b": stating(0.5, like=vague)})) == ["vague_prior"]


@pytest.mark.parametrize(
    "data, noise, message",
    [
        (DATA + 1e-3 * (X == 1), 0.1, "1 of 12 values differ"),
        (DATA.flip(0), 0.1, "another order"),
        (DATA.masked_fill(X == 1, math.nan), 0.1, "12 observations against 11"),
        (DATA, eki.Censored(eki.NormalNoise(0.1), above=X == 1), "only a limit"),
    ],
)
def test_results_on_other_data_are_refused(data, noise, message):
    with pytest.raises(ValueError, match=f"different data: .*{message}"):
        eki.compare({"a": fitted(2), "b": stating(0.0, basis=basis_of(polynomial(2, data, noise)))})


def test_the_same_data_may_differ_in_shape_and_precision():
    other = stating(-50.0, basis=basis_of(polynomial(2, DATA.float().view(6, 2), "estimate")) | {"vague": {}})
    assert eki.compare({"a": fitted(2), "b": other}).best == "a"


def test_what_cannot_be_compared_is_explained():
    ensemble = eki.invert(polynomial(2), update=eki.ESMDA(1), ensemble_size=20)
    for results, message in (
        ({"a": fitted(2), "b": ensemble}, "got none in b. Fit with Posterior"),
        ({"a": fitted(2)}, "at least two"),
        ([fitted(2), fitted(3)], "by name"),
        ({"a": fitted(2), "b": polynomial(2)}, "Expected a Result"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            eki.compare(results)


def test_the_report_of_a_sweep_compares_the_models_of_each_data_set(cli, tmp_path):
    shutil.copytree(TUTORIAL, ".", dirs_exist_ok=True)
    lines = (tmp_path / "pumping.csv").read_text().splitlines()
    (tmp_path / "short.csv").write_text("\n".join(lines[:-5]))
    quick = ["function.yaml", "method=posterior", "method.draws=200", "figures=false"]
    cli(*quick, "-m", "problem.noise_std=0.05,0.5", "hydra.sweep.dir=sweep")
    cli(*quick, "problem.data.file=short.csv", "hydra.run.dir=sweep/short")
    assert "The data favour noise_std 0.05 over noise_std 0.5" in cli("report", "sweep")
    rows = table("sweep/report/models.csv")
    assert [row["model"] for row in rows] == ["noise_std 0.05", "noise_std 0.5"]
    assert float(rows[0]["probability"]) > 0.99
