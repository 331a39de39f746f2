"""Reads what a job of the command wrote."""

import csv
import json
from pathlib import Path

from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import api_pb2, list_session_groups
from tensorboard.plugins.hparams.backend_context import Context


def runs(folder):
    return json.loads((Path(folder) / "summary.json").read_text())["runs"]


def events(folder):
    return EventAccumulator(str(folder), {"images": 0}).Reload()


def table(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def hparams(folder):
    """Return the columns of the HParams page and each run's status, as TensorBoard's own backend finds them."""
    reader = EventMultiplexer().AddRunsFromDirectory(str(folder))
    reader.Reload()
    backend = Context(TBContext(data_provider=MultiplexerDataProvider(reader, str(folder))))
    request = RequestContext()
    found = backend.hparams_metadata(request, "")
    experiment = backend.experiment_from_metadata(request, "", True, found, [])
    everything = api_pb2.ListSessionGroupsRequest(allowed_statuses=api_pb2.Status.values(), slice_size=100)
    groups = list_session_groups.Handler(request, backend, "", everything).run().session_groups
    statuses = {run.name: api_pb2.Status.Name(run.status) for group in groups for run in group.sessions}
    return {info.name for info in experiment.hparam_infos}, statuses
