"""Answers a run's requests with the problem's own models, and stops the run if one of them is plainly broken."""

from functools import partial

import torch

from ..errors import TooManyFailures
from ..storage.journal import Journal
from .calls import LOW_FIDELITY, OPENING_FAILURES, Answer, Caller, Order
from .model import Request, Solving, T, TrueModel, Wanted

_WRONG_FORM = ("expected ", "The model's output must ")  # how the cause of a failure begins if the output is at fault


def answer(model: TrueModel, request: Request, journal: Journal | None) -> Answer:
    """Answer a request of `model`, from the journal where it can."""
    problem = model.problem
    if request.wanted is Wanted.LOW_FIDELITY:
        return _answer_low_fidelity(model, request, journal.low_fidelity if journal else None)
    caller, asked = Caller(problem, problem.forward), order(model, request, journal)
    if request.wanted is Wanted.OUTPUTS:
        return caller.solve(asked)
    try:
        return caller.solve_with_graph(asked)
    except RuntimeError as error:
        if model.gradient_evaluations or not model.evaluations or isinstance(error, torch.OutOfMemoryError):
            raise
        raise ValueError(
            f"The Differentiable model works, but not while its gradient is recorded: {error} Write it in torch, give "
            "its adjoint as a torch.autograd.Function, or leave Differentiable out."
        ) from error


def driven(model: TrueModel, steps: Solving[T]) -> T:
    """Answer every request of `steps`, outside a run and with no journal, and return what it returns."""
    with torch.no_grad():
        try:
            request = next(steps)
            while True:
                request = steps.send(answer(model, request, None))
        except StopIteration as stop:
            return stop.value


def order(model: TrueModel, request: Request, journal: Journal | None) -> Order:
    """Return the order for a request to the forward model."""
    return Order(request.parameters, model.evaluations, journal, model.on_solved, partial(_stop_if_broken, model))


def _answer_low_fidelity(model: TrueModel, request: Request, journal: Journal | None) -> Answer:
    def refuse_wrong_form(done: Answer) -> None:
        if _opens_in_wrong_form(done):
            if journal:
                journal.clear()  # a resumed run tries the mended model
            raise ValueError(
                f"{LOW_FIDELITY} must give the same outputs as the model, but its first solve failed: {done[0].cause}"
            )

    asked = Order(request.parameters, model.low_fidelity_evaluations, journal, None, refuse_wrong_form)
    try:
        return Caller(model.problem, model.problem.low_fidelity, LOW_FIDELITY).solve(asked)
    except TooManyFailures as error:  # a program whose output cannot be read
        raise TooManyFailures(f"{LOW_FIDELITY} cannot be used. {error}", error.first_cause) from None


def _opens_in_wrong_form(done: Answer) -> bool:
    return 0 in done and (done[0].cause or "").startswith(_WRONG_FORM)


def _stop_if_broken(model: TrueModel, done: Answer) -> None:
    """Give up if the run's opening solves have failed, given those of the present request that are `done`."""
    # A lone model may give too few outputs where its solver stops early. A pair is costly, and easily mismatched.
    mismatched = model.problem.low_fidelity is not None and _opens_in_wrong_form(done)
    if mismatched or _is_broken(model, done):
        model.first_cause = model.first_cause or done[0].cause
        model.failed_entries += [index for index, solved in done.items() if solved.cause]
        if mismatched:
            raise model.give_up("The first solve of the model, not of the low-fidelity one, gave the wrong outputs.")
        raise model.give_up(f"The first {OPENING_FAILURES} solves all failed.")


def _is_broken(model: TrueModel, done: Answer) -> bool:
    """If there were smaller requests before, they may have probed one bad spot, so only one fault of form counts."""
    causes = [done[i].cause if i in done else None for i in range(model.evaluations, OPENING_FAILURES)]
    if not causes or not all(causes) or model.failures < model.evaluations:
        return False
    first = model.first_cause or ""
    return model.evaluations == 0 or (first.startswith(_WRONG_FORM) and all(first.startswith(f"{c}") for c in causes))
