"""The registered functions that some cases use: as a folder remembers them, and as workers are sent them."""

import pickle
import threading
from collections.abc import Iterable
from functools import lru_cache
from importlib import import_module
from typing import NamedTuple

import cloudpickle

from pfl_sim import registry
from pfl_sim.errors import InputError, RunError
from pfl_sim.experiment.folder import PluginStamp
from pfl_sim.experiment.plugins.faults import blaming
from pfl_sim.experiment.plugins.files import PluginFile
from pfl_sim.experiment.plugins.objects import fingerprint, package_digest, package_of
from pfl_sim.experiment.problem import Case

_unpacking = threading.Lock()


class _Parcel(NamedTuple):
    """What a worker is sent. A plugin file travels as its text, and any other function as cloudpickle sends it."""

    files: list[PluginFile]
    keys: dict[str, set[registry.Key]]  # what is wanted of each file, by its digest
    packages: dict[str, str]  # the digest of each of the user's packages that `functions` import
    functions: bytes  # unpickled only once those packages have been checked


def used_entries(cases: Iterable[Case]) -> list[registry.Entry]:
    keys = {key for case in cases for key in case.plugin_keys}
    return [entry for entry in registry.everything() if entry.key in keys]


def stamps(cases: Iterable[Case]) -> list[PluginStamp]:
    return [
        PluginStamp(
            role=entry.role,
            name=entry.name,
            defaults=entry.defaults,
            source=entry.origin.name if entry.origin else package_of(entry.function),
            digest=(entry.origin or fingerprint(entry.function)).digest,
        )
        for entry in used_entries(cases)
    ]


def pack(cases: Iterable[Case]) -> bytes:
    entries = used_entries(cases)
    files = {entry.origin.digest: entry.origin for entry in entries if entry.origin}
    loose = [entry for entry in entries if not entry.origin]
    packages = {name: digest for entry in loose for name, digest in fingerprint(entry.function).packages.items()}
    keys = {digest: {each.key for each in entries if each.origin and each.origin.digest == digest} for digest in files}
    try:
        return pickle.dumps(_Parcel(list(files.values()), keys, packages, cloudpickle.dumps(loose)))
    except (pickle.PicklingError, TypeError, ValueError) as error:
        names = ", ".join(entry.name for entry in loose)
        raise InputError(f"{names}: cannot be sent to workers ({error}); use one job, or a plugin file") from None


def unpack(packed: bytes) -> list[registry.Entry]:
    with _unpacking:
        return _unpacked(packed)


@lru_cache(4)
def _unpacked(packed: bytes) -> list[registry.Entry]:
    parcel: _Parcel = pickle.loads(packed)
    entries = []
    for file in parcel.files:
        with registry.using([]), blaming(f"while a worker was loading {file.main.path}"):
            file.run()
            wanted = parcel.keys[file.digest]
            entries += [entry for entry in registry.everything() if entry.key in wanted]
    with registry.using([]):
        for name, digest in parcel.packages.items():
            try:
                import_module(name)
            except ImportError as error:
                raise RunError(f"a worker cannot import {name} ({error}); install it on all") from None
            if package_digest(name) != digest:
                raise RunError(f"a worker has another version of {name}; install the same on all")
        with blaming("while a worker was loading your functions", parcel.packages):
            return entries + pickle.loads(parcel.functions)
