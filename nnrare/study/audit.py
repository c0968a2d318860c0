"""Audit many inputs at several noise levels: check everything first, then do whatever is not yet done."""

import math
import platform
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import torch

from nnrare import __version__
from nnrare.audits.pairing import preprocessing
from nnrare.audits.properties import property_audit
from nnrare.audits.solve import check_limit
from nnrare.audits.task.check import check_preprocessing
from nnrare.core import Progress, Settings
from nnrare.core.settings import DEFAULT_RTOL, make_settings
from nnrare.datasets import Dataset, flat_normalization
from nnrare.datasets.notices import notify
from nnrare.estimators import Estimator, parse_method
from nnrare.events import Criterion, as_criterion
from nnrare.events.criteria import wants_targets
from nnrare.networks import prepare
from nnrare.perturbations import Chain, InputSpace
from nnrare.study.auditor import AuditPlan, Task, TaskResult, audit_inputs, check_event, failed
from nnrare.study.carrying_on import kept
from nnrare.study.cluster.workers import Workers
from nnrare.study.files.store import Store, open_store
from nnrare.study.gate import Gate
from nnrare.study.header import Header, stored_clip, stored_columns, stored_event
from nnrare.study.origins import Model, as_data, as_model, clip_file, defining_files, files_digest, full_paths
from nnrare.study.overwriting import require_no_input
from nnrare.study.results import Results
from nnrare.study.rows import Row
from nnrare.study.selection import Selection, is_random, select, selection_text
from nnrare.support.errors import InputError
from nnrare.support.text import RESULTS_STAGE

# A method that has refused this many inputs and served none does not suit the model or the noise.
_REFUSALS = 3


def audit_dataset(
    model: Any,
    data: Any = None,
    noise: Any = None,
    *,
    labels: Any = None,
    index: Selection = "all",
    clip: Any = None,
    normalize: Any = None,
    fails: Any = None,
    lowest_wins: bool = False,
    columns: Sequence[str] | None = None,
    class_names: Any = None,
    property: str | Path | None = None,
    method: str | Estimator = "auto",
    gate: Gate | None = None,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Results:
    """Audit each input at each noise level. An input that cannot be audited is recorded, and the rest go on.

    Args:
        model: a `torch.nn.Module`, or anything that `load_model` reads.
        data: an array with one input a row, a path, a torch `Dataset`, or what `load_data` returned.
        noise: one noise, or a list of them.
        labels: one for each row; by default the data's own, or else the model's clean predictions.
        index: which inputs, as numbers or as a text such as "0:100" or "random:100".
        gate: a limit to test. Each input then gets only as much work as the verdict needs.
        out: a file that gains a line for each result, that the same call resumes, and that more effort takes further.
        workers: start this many processes on this machine, of one thread each.
        scheduler: the address of a running Dask scheduler, instead.
        columns: the name of each element of a row; by default the data's own.
        clip, normalize, fails, lowest_wins, class_names, property, method, progress, **settings: as for `audit`.
    """
    paths = full_paths({"MODEL": model, "--data": data, "--labels": labels, **clip_file(clip)})
    paths |= full_paths({"--class-names": class_names})
    model = as_model(model)
    if property is not None:
        replaced = {"data": data, "noise": noise, "labels": labels, "fails": fails, "lowest_wins": lowest_wins}
        dataset, noise, criterion = property_audit(property, replaced)
    elif data is None or noise is None:
        raise InputError("give data and a noise, such as 'gaussian:0.1', or else a property")
    else:
        dataset = as_data(data, labels, wants_targets(fails), model.module, class_names)
        criterion = as_criterion(fails, lowest_wins, dataset.class_names)
    chains = [Chain(each) for each in (noise if isinstance(noise, list | tuple) else [noise])]
    paths |= full_paths(defining_files(chains, criterion))
    if out is not None:
        out = Path(out).expanduser()
        require_no_input(out, paths.items(), "out", resumed=True)
    clip, normalize = preprocessing(model.module, clip, normalize)
    audit = Audit(
        model,
        dataset,
        noises=chains,
        criterion=criterion,
        index=index,
        space=InputSpace.checked(dataset.shape, dataset.columns if columns is None else columns, clip),
        normalize=normalize,
        method=method,
        settings=make_settings(settings),
        gate=gate,
        place=Workers(workers=workers, scheduler=scheduler),
        paths=paths,
    )
    for warning in audit.accuracy.warnings:
        notify(warning)
    return audit.run(out=out, progress=progress)


class Audit:
    """An audit whose options have all been checked against the model and the data."""

    def __init__(
        self,
        model: Model,
        data: Dataset,
        *,
        noises: Sequence[Chain],
        criterion: Criterion,
        index: Selection,
        space: InputSpace,
        normalize: Any,
        method: str | Estimator,
        settings: Settings,
        gate: Gate | None,
        place: Workers,
        paths: dict[str, str],
    ) -> None:
        self.model, self.data, self.place = model, data, place
        self._paths, self._is_random = paths, is_random(index)
        self.indices = select(index, len(data), len(noises), settings.seed)
        self.plan = AuditPlan(
            noises={each.spec: each for each in noises},
            criterion=criterion,
            estimator=parse_method(method),
            settings=settings,
            space=space,
            normalize=normalize,
            gate=gate,
            inputs=len(self.indices),
            dtype=data.exact_dtype,
        )
        self._method = method if isinstance(method, str) else repr(method)
        self._check_plan()
        # The client of a cluster needs the model only for these checks, and may have no accelerator.
        device = "cpu" if place.scheduler else settings.device
        self.network = prepare(model.module, data.shape, device, data.exact_dtype, criterion.reading)
        self.accuracy = check_preprocessing(self.network, data, clip=space.clip, normalize=normalize)
        self.accuracy.require_any_class(map(data.label, self.indices), self.network.classes)
        check_event(self.network, self.plan, data.truth(self.indices[0]))

    def _check_plan(self) -> None:
        plan = self.plan
        if not plan.noises:
            raise InputError("give at least one noise, such as gaussian:0.1")
        if not isinstance(plan.gate, Gate | None):
            raise InputError(f"gate must be an nnrare.Gate, such as Gate(1e-6), not {plan.gate!r}")
        if plan.settings.limit is not None and plan.gate:
            raise InputError("a gate sets the limit for itself; leave limit out")
        check_limit(plan.estimator, plan.settings)
        values = math.prod(self.data.shape)
        plan.settings.check_batch(values)
        for chain in plan.noises.values():
            chain.check(plan.space)
        flat_normalization(plan.normalize, self.data.shape)
        # Data that must be downloaded fails here, once, and not for each input.
        self.data.label(max(self.indices))

    def run(
        self,
        *,
        out: Path | None = None,
        progress: Progress | None = None,
        notes: Sequence[str] = (),
        hashes: bool = True,
    ) -> Results:
        """Finish the audit.

        Args:
            notes: announcements to keep with the results.
            hashes: whether to hash the model and the data, which reads all of both. A result file needs it.

        Raises:
            InputError: no input could be audited, or the result file or the cluster cannot be used.
        """
        with ExitStack() as stack:
            client, kind = None, self.network.device.type
            if self.place.scheduler:
                from nnrare.study.cluster.connection import remote_cluster
                from nnrare.study.cluster.dispatch import remote_device

                client = stack.enter_context(remote_cluster(self.place.scheduler))
                kind = remote_device(client, self.plan.settings.device, progress)
            results = Results(self._header(kind, notes, hashes or out is not None), self.indices)
            store = None if out is None else stack.enter_context(open_store(out, results))
            self.plan = replace(self.plan, round=results.header.round)
            pending = {index: noises for index in self.indices if (noises := self._pending(results, index))}
            if store and results.header.round > 1 and (again := sum(map(len, pending.values())) - results.missing):
                notify(f"{again:,} of the {len(results):,} results in {out} are not settled, and are taken further")
            if pending:
                outcomes = stack.enter_context(closing(self._outcomes(pending, client, kind, progress)))
                self._collect(outcomes, sum(map(len, pending.values())), results, store, progress)
            if all(row.error for row in results):
                first = next(iter(results))
                raise InputError(f"no input could be audited; input {first.index}: {first.error}")
        return results

    def _pending(self, results: Results, index: int) -> tuple[str, ...]:
        """The noise levels that need work. An error is tried again, since its cause may have passed."""

        def needs_work(row: Row | None) -> bool:
            if row is None or (estimate := row.estimate if row.round < self.plan.round else None) is None:
                return row is None or bool(row.error)
            return not results.header.doubts and self.plan.could_gain(estimate)

        return tuple(noise for noise in results.noises if needs_work(results.row(index, noise)))

    def _collect(
        self,
        outcomes: Iterator[TaskResult],
        count: int,
        results: Results,
        store: Store | None,
        progress: Progress | None,
    ) -> None:
        total, single = len(self.indices) * len(results.noises), len(self.indices) == 1
        served, refusals = {row.noise for row in results if not row.error}, Counter[str]()
        for done, outcome in enumerate(outcomes, total - count + 1):
            name = self.data.name(outcome.record["index"])
            record = outcome.record if name is None else {**outcome.record, "name": name}
            row = Row.from_dict(record)
            if results.header.doubts:
                row = row.doubted()
            refusals[row.noise] += outcome.refused
            unsuitable = row.noise not in served and refusals[row.noise] >= min(_REFUSALS, len(self.indices))
            if row.error and (single or unsuitable):
                raise InputError(row.error)
            if not row.error:
                served.add(row.noise)
            if earlier := results.row(row.index, row.noise):
                row = kept(earlier, row)
            if self.plan.round > 1:
                row = Row.from_dict({**row.to_dict(), "round": self.plan.round})
            pictured = results.add(row, outcome.pictures)
            if store and row != earlier:
                store.append({**row.to_dict(), "pictures": outcome.pictures} if pictured else row.to_dict())
            if progress and not single:
                progress(RESULTS_STAGE, done, total)

    def _outcomes(
        self, pending: dict[int, tuple[str, ...]], client: Any, kind: str, progress: Progress | None
    ) -> Generator[TaskResult, None, None]:
        unreadable: list[TaskResult] = []
        tasks = self._tasks(pending, unreadable)
        if self.place.here:
            inner = progress if len(self.indices) == 1 else None
            outcomes = audit_inputs(self.network, self.plan, tasks, inner)
        else:
            outcomes = self._on_workers(tasks, len(pending), client, kind)
        with closing(outcomes):
            for outcome in outcomes:
                yield from (*unreadable, outcome)
                unreadable.clear()
        yield from unreadable

    def _on_workers(
        self, tasks: Iterator[Task], count: int, client: Any, kind: str
    ) -> Generator[TaskResult, None, None]:
        """The outcomes of up to `count` tasks, from the scheduler's `client` or else from new local workers."""
        from nnrare.study.cluster.connection import local_cluster
        from nnrare.study.cluster.dispatch import dispatch

        plan, place = self.plan, self.place
        # Each kind of device has its own random numbers, so all workers use one kind. On an accelerator the setting
        # stays "auto", so that a worker can still turn to its CPU.
        if kind == "cpu":
            plan = replace(plan, settings=replace(plan.settings, device=kind))
        with ExitStack() as stack:
            if place.workers:
                gpus = torch.cuda.device_count() if kind == "cuda" and ":" not in str(plan.settings.device) else 0
                client = stack.enter_context(local_cluster(min(place.workers, count), gpus, place.start_method))
            load = self.model.loader(shared_files=place.scheduler is None)
            yield from dispatch(client, load, self.data.shape, plan, place.threads, tasks, count)

    def _tasks(self, pending: dict[int, tuple[str, ...]], unreadable: list[TaskResult]) -> Iterator[Task]:
        for index, noises in pending.items():
            label = self.data.truth(index)
            try:
                yield Task(index=index, x=self.data.exact(index).numpy(), label=label, noises=noises)
            except InputError as error:
                unreadable += failed(self.plan, index, label, noises, str(error))

    def _header(self, device_kind: str, notes: Sequence[str], hashes: bool) -> Header:
        plan, data, accuracy = self.plan, self.data, self.accuracy
        settings = {"method": self._method, **asdict(plan.settings), "device": device_kind}
        if plan.settings.samples is None:
            settings["rtol"] = plan.settings.rtol or DEFAULT_RTOL
        settings["clip"] = plan.space.clip and stored_clip(plan.space.clip)
        files = defining_files(plan.noises.values(), plan.criterion).values()
        settings["normalize"] = None if plan.normalize is None else [np.asarray(p).tolist() for p in plan.normalize]
        return Header(
            version=__version__,
            started=datetime.now(UTC).isoformat(timespec="seconds"),
            model={
                "name": self.model.name,
                "sha256": self.model.fingerprint() if hashes else None,
                "classes": self.network.classes,
            },
            data={
                "name": data.title,
                "sha256": data.fingerprint() if hashes else None,
                "size": len(data),
                "shape": list(data.shape),
                "labelled": data.labelled,
                "class_names": data.class_names,
                "columns": stored_columns(plan.space),
                "framing": data.framing and str(data.framing),
                "renumbering": data.renumbering,
            },
            inputs=selection_text(self.indices),
            random_sample=self._is_random,
            noises=list(plan.noises),
            event=stored_event(plan.criterion),
            definitions=files_digest(files) if hashes else None,
            settings=settings,
            gate=plan.gate,
            environment={
                "python": platform.python_version(),
                **{library.__name__: str(library.__version__) for library in (torch, np, scipy)},
                "threads": torch.get_num_threads() if self.place.here else self.place.threads,
            },
            accuracy=None if accuracy.accuracy is None else {"share": accuracy.accuracy, "count": accuracy.count},
            notes=list(notes),
            warnings=list(accuracy.warnings),
            doubts=list(accuracy.doubts),
            paths=self._paths,
        )
