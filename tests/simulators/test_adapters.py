import multiprocessing
import os
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import torch
import workers
from cases import assert_same_result, decay, decay_problem, double

import torch_eki as eki

POINTS = double([[1.5, 0.5], [2.5, 1.0]])


def run(function, **options):
    return eki.invert(decay_problem(eki.Function(function, **options)), update=eki.ESMDA(2), ensemble_size=12)


def test_a_function_of_one_member_is_the_batched_model():
    torch.testing.assert_close(eki.Function(workers.decay)(POINTS), decay(POINTS))
    by_name = run(lambda rate, size: workers.decay([size, rate]), keywords=True)
    assert_same_result(by_name, run(workers.decay))


def test_a_process_pool_gives_the_serial_result_and_the_cause():
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        result = run(workers.crashing, executor=pool)
    assert_same_result(result, run(workers.crashing))
    assert result.failures > 0
    assert "ArithmeticError: the mesh is tangled" in result.first_failure


def test_a_dask_cluster_gives_the_serial_result():
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        result = run(workers.crashing, executor=client.get_executor())
    assert_same_result(result, run(workers.crashing))


def die(values):
    os._exit(1)


def test_a_dead_worker_is_reported():
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        with pytest.raises(eki.InversionError, match="worker died"):
            run(die, executor=pool)


def test_a_late_function_fails_alone():
    over = threading.Event()
    outputs = eki.Function(lambda v: v if v[0] < 2 else over.wait(60) * v, timeout=1.5)(POINTS)
    over.set()
    torch.testing.assert_close(outputs, double([[1.5, 0.5], [torch.nan] * 2]), equal_nan=True)


@pytest.mark.parametrize("method", [eki.Direct(), eki.LocalPC(), eki.Posterior()])
def test_a_broken_model_is_given_up_after_a_few_solves(method):
    calls = []
    with pytest.raises(eki.TooManyFailures, match="expected 12 outputs"):
        eki.invert(decay_problem(eki.Function(lambda v: calls.append(v) or v)), method)
    assert len(calls) == 10


@pytest.mark.parametrize(
    "model, advice",
    [
        (lambda size, rate: size, "wrap it in torch_eki.Function"),
        (eki.Function(lambda size, rate: size), "set keywords=True"),
        (eki.Function(lambda a, b: a, keywords=True), "the prior's names, size, rate,"),
    ],
)
def test_a_model_that_is_called_in_the_wrong_way_is_told_the_right_one(model, advice):
    with pytest.raises((TypeError, eki.TooManyFailures), match=advice):
        eki.invert(decay_problem(model))


def test_a_command_reads_and_writes_files_in_a_folder_of_its_own(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        model = eki.Command(["awk", '{print 2 * $2 > "{output}"}', "{input}"], work_dir=tmp_path, executor=pool)
        assert torch.equal(model(POINTS), 2 * POINTS)
    assert not list(tmp_path.iterdir())


def test_a_template_and_a_script_are_found_from_the_base(tmp_path):
    (tmp_path / "deck.txt").write_text("{b}, {a} # {other}")
    (tmp_path / "copy.sh").write_text("cat deck.in; echo; echo $1")
    options = {"template": "deck.txt", "input_file": "deck.in", "output_file": "stdout.txt", "base": tmp_path}
    assert torch.equal(eki.Command(["sh", "copy.sh", "{a}"], **options)(POINTS, ["a", "b"]), POINTS[:, [1, 0, 0]])


def test_arguments_never_pass_through_a_shell(tmp_path):
    text = f"$(touch {tmp_path}/made); *"
    model = eki.Command(["echo", text], output_file="stdout.txt", read_output=lambda p: [p.read_text() == text + "\n"])
    assert model(POINTS).all()
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    "script, cause",
    [
        ("echo no licence >&2; exit 3", "status 3.*stderr: no licence"),
        ("true", "wrote no output.txt"),
        ("echo 1 two > output.txt", "'two' on line 1"),
    ],
)
def test_a_failed_command_says_why_and_keeps_its_folder(script, cause, tmp_path):
    with pytest.raises(eki.TooManyFailures, match=cause):
        eki.Command(["sh", "-c", script], work_dir=tmp_path)(POINTS)
    assert len(list(tmp_path.glob("member-*/parameters.txt"))) == 2


def test_a_timeout_kills_the_programs_children(tmp_path):
    child = f"until [ -e {tmp_path}/go ]; do sleep 0.02; done; touch {tmp_path}/late"
    model = eki.Command(["sh", "-c", f"({child}) & wait"], timeout=0.2, work_dir=tmp_path)
    with pytest.raises(eki.TooManyFailures, match="timed out"):
        model(POINTS[:1])
    (tmp_path / "go").touch()
    time.sleep(0.2)
    assert not (tmp_path / "late").exists()


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: eki.Command("simulate in.txt"), "must be a list"),
        (lambda: eki.Command(["./absent"]), "executable"),
        (lambda: eki.Command([sys.executable], output_file="../out"), "inside"),
        (lambda: eki.Function(abs, executor=4), "Executor"),
        (lambda: eki.Function(abs, timeout=0), "timeout"),
    ],
)
def test_bad_adapters_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize(
    "content",
    [b"0.125 -15\n", b"1.25D-01,-1.5d1;", b'"0.125","-15"\r\n', b"0,125;-15,0 # u", "0.125\n-15".encode("utf-16")],
)
def test_a_programs_output_is_read_as_programs_write_it(content, tmp_path):
    (tmp_path / "written").write_bytes(content)
    assert eki.Command(["cp", tmp_path / "written", "{output}"])(torch.ones(1, 1)).tolist() == [[0.125, -15]]


def test_a_template_takes_formats_and_must_name_every_parameter(tmp_path):
    def model(text):
        (tmp_path / "deck").write_text(text)
        return eki.Command(["cp", "{input}", "{output}"], template=tmp_path / "deck")

    assert model("{a:8.0f}{b:10.2E}")(double([[1.7, 0.12345]]), ["a", "b"]).tolist() == [[2, 0.123]]
    with pytest.raises(ValueError, match="got no {b}"):
        model("{a} {B}")(POINTS, ["a", "b"])
    eki.AskTell(decay_problem(model("{size} {rate}")), checkpoint=tmp_path / "run.pt")
    with pytest.raises(ValueError, match="differs in: model"):
        eki.AskTell(decay_problem(model("{rate} {size}")), checkpoint=tmp_path / "run.pt")
