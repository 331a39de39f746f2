"""The TensorBoard callback, for runs from Python."""

import subprocess
import sys

import pytest
from cases import decay_problem
from jobs import events
from torch.utils.tensorboard import SummaryWriter

import torch_eki as eki
from torch_eki.board import TensorBoard


def curve(folder, tag):
    return [event.value for event in events(folder).Scalars(tag)]


def test_curves_are_on_disk_as_the_run_goes_and_a_resumed_run_does_not_double_them(tmp_path):
    with SummaryWriter(tmp_path) as other:
        other.add_scalar("training/loss", 1.0)
    counts, board = [], TensorBoard(tmp_path)
    for _ in range(2):
        callbacks = [board, lambda entry: counts.append(len(curve(tmp_path, "fit/misfit")))]
        result = eki.invert(decay_problem(), update=eki.ESMDA(3), callbacks=callbacks, checkpoint=tmp_path / "run.pt")
    board.add_result(result)
    assert counts == [1, 2, 3, 4] * 2
    assert curve(tmp_path, "fit/misfit") == pytest.approx([entry.misfit for entry in result.history])
    assert curve(tmp_path, "cost/true_solves")[-1] == result.model_evaluations
    assert curve(tmp_path, "training/loss") == [1.0]
    (text,) = events(tmp_path).Tensors("result/text_summary")
    assert result.names[0].encode() in text.tensor_proto.string_val[0]


def test_it_writes_a_posteriors_noise_and_test_to_the_users_own_writer(tmp_path):
    problem, method = decay_problem(noise_std="estimate"), eki.Posterior(draws=200)
    with SummaryWriter(tmp_path) as writer:
        result = eki.invert(problem, method, callbacks=[TensorBoard(writer, problem, method)])
    assert curve(tmp_path, f"fit/{result.noise_names[0]}")[-1] == pytest.approx(float(result.history[-1].noise_std[0]))
    assert curve(tmp_path, "posterior/test_error")


def test_bad_arguments_are_refused_before_the_run(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(FileExistsError):
        TensorBoard(tmp_path / "file")
    for arguments in ([None], [tmp_path, eki.Posterior()], [tmp_path, None, "posterior"]):
        with pytest.raises(TypeError, match="must be"):
            TensorBoard(*arguments)


def test_importing_the_package_does_not_load_tensorboard():
    code = "import sys, torch_eki.board; sys.exit('tensorboard' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
