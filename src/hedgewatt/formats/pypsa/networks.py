"""Loading a network and calling PyPSA, without touching the user's network or the internet."""

import contextlib
import logging
import tempfile
import warnings
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from hedgewatt.errors import InputError
from hedgewatt.formats.pypsa.folders import tidy_folder
from hedgewatt.tables.files import read_bytes

Network: TypeAlias = Any
"""A pypsa.Network. PyPSA is an extra, so it is imported only when it is used."""

HOOK = "extra_functionality"
"""The option with the user's function that changes PyPSA's model once it is built. We call that function the hook."""


class PypsaRefusalError(InputError):
    """PyPSA cannot build a model of the network."""


@contextlib.contextmanager
def calling_pypsa(log_level: int = logging.ERROR) -> Iterator[Any]:
    """Yield the module `pypsa`, with its check for a new version switched off and its log silent below `log_level`."""
    loggers = {logger: logger.level for logger in map(logging.getLogger, ("pypsa", "linopy"))}
    with warnings.catch_warnings():
        for category in (FutureWarning, DeprecationWarning, ResourceWarning):  # none is about the user's data
            warnings.simplefilter("ignore", category)
        warnings.filterwarnings("ignore", "numpy.ndarray size changed")  # from importing netCDF4
        try:
            import pypsa
        except ImportError:
            raise InputError('Networks need PyPSA. Install it with: pip install "hedgewatt[pypsa]"') from None
        try:
            for logger in loggers:
                logger.setLevel(log_level)
            with pypsa.option_context("general.allow_network_requests", False):
                yield pypsa
        finally:
            for logger, level in loggers.items():
                logger.setLevel(level)


@contextlib.contextmanager
def replacing_model(network: Network, model: object) -> Iterator[None]:
    """Put `model` in place of the network's linopy model, and its own back afterwards."""
    own = network._model
    network._model = model
    try:
        yield
    finally:
        network._model = own


def load_copy(source: object) -> Network:
    """A network that may be changed, from a network, a netCDF file or a folder of CSV files."""
    with calling_pypsa() as pypsa:
        if isinstance(source, pypsa.Network):
            with replacing_model(source, None):  # a solved model cannot be copied
                return source.copy()
        if not isinstance(source, str | PathLike):
            raise InputError(f"network is a {type(source).__name__}. Give a pypsa.Network, or its file or folder.")
        if not (path := Path(source)).exists():
            raise InputError(f"{source}: there is no such file or folder. Check the path.")
        with tempfile.TemporaryDirectory() as scratch:
            if path.is_dir():
                parts = pypsa.Network().components.values()
                lists = {part.list_name: part.defaults.to_dict("index") for part in parts}
                tidy_folder(path, Path(scratch), lists)
                path = Path(scratch)
            else:
                read_bytes(path)  # for its limit on size, and so that a report names the file
            try:
                network = pypsa.Network(path.resolve())
            except Exception as error:
                fault = f"{type(error).__name__}: {error}".partition("\n")[0]
                advice = "Give a netCDF file or a CSV folder."
                raise InputError(f"{source}: PyPSA cannot read it ({fault}). {advice}") from None
    if network.c.buses.static.empty:
        raise InputError(f"{source}: PyPSA found no buses in it. Give a netCDF file or a CSV folder of a network.")
    return network


def scenario_network(network: Network, number: int = 0) -> Network:
    """A copy of one of the network's scenarios as a plain network, or the network itself if it has none."""
    if not network.has_scenarios:
        return network
    scenario = network.scenarios[number]
    source = network
    for component in network.components.values():
        for attribute, series in component.dynamic.items():
            if not series.empty and scenario not in series.columns.unique("scenario"):  # PyPSA would look for it
                source = load_copy(network) if source is network else source
                source.c[component.name].dynamic[attribute] = series.iloc[:, :0]
    with calling_pypsa():
        part = source.get_scenario(scenario)
    part.name = network.name
    part._risk_preference = None
    return part


def check_consistency(network: Network) -> None:
    """Check the network as `network.optimize` does. PyPSA logs what it finds, and raises what it cannot solve with."""
    with calling_pypsa(logging.WARNING), translating_errors():
        network.consistency_check(strict=["unknown_buses", "maintenance", "phase_shift_bounds"])


@contextlib.contextmanager
def translating_errors() -> Iterator[None]:
    """Turn PyPSA's complaints about a network into an input error of ours."""
    try:
        yield
    except (ValueError, NotImplementedError) as error:
        raise PypsaRefusalError(f"PyPSA refuses the network: {error}") from None
