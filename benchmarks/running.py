"""How a table is run: which designs, how many replicates, what is installed, and the cache."""

import hashlib
import importlib.util
import pickle
import re
import shutil
import subprocess
import sys
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import sklearn_debias

from .designs import FILES

QUICK_REPLICATES = 4
QUICK_DESIGNS = 4
#: The replicates of a design are dealt to the workers in so many batches.
BATCHES = 8


# --- The list of tables


@dataclass(frozen=True)
class Table:
    """A function of a ``Run``, and the names of what it makes.

    With one name it returns a list of rows, each a dict, or a figure. With several, it returns a
    dict of those by name.
    """

    make: Callable
    names: tuple[str, ...]
    needs: tuple[str, ...]  # for the whole table, as ``Run.has`` names them
    is_saved: bool  # whether it has files in doc/results


TABLES: list[Table] = []


def table(*names, needs=(), is_saved=True):
    """Enter a function in ``TABLES``. Its docstring's first line describes it in ``--list``."""

    def enter(make):
        TABLES.append(Table(make, names, needs, is_saved))
        return make

    return enter


class NothingToRunError(Exception):
    """``--only`` matches no design of a table, or the table needs something that is absent."""


# --- One run


@dataclass
class Run:
    """The command's options. A table asks it for designs and sizes, and has it do the work."""

    quick: bool = False
    only: str = ""
    replicates: int | None = None
    data: str | None = None
    cache_folder: Path | None = None
    #: What was found to be absent.
    absent: set = field(default_factory=set)
    _finished: dict = field(default_factory=dict)

    def count(self, full, *, quick=QUICK_REPLICATES, share=1.0):
        """Return the number of replicates. A slow design may get only a ``share`` of them."""
        count = self.replicates or self.size(full, quick=quick)
        return max(round(share * count), 1)

    def size(self, full, *, quick):
        """Return a setting's value for this run."""
        return quick if self.quick else full

    def choose(self, designs, *, quick=QUICK_DESIGNS, label=str):
        """Return the designs that match ``--only``.

        A quick run takes ``quick`` of them at even steps, and one of each class that this misses.
        """
        matching = [design for design in designs if re.search(self.only, label(design))]
        if not matching:
            raise NothingToRunError(f"no design matches {self.only!r}")
        if not self.quick:
            return matching

        places = set(np.linspace(0, len(matching) - 1, quick).round().astype(int))
        for place, design in enumerate(matching):
            if all(type(matching[other]) is not type(design) for other in places):
                places.add(place)
        return [matching[place] for place in sorted(places)]

    def is_present(self, need):
        """Tell whether we have ``--data``, an R package such as ``R:mice``, or a Python package."""
        if need == "--data":
            return self.data is not None and not missing_files(self.data)
        if need.startswith("R:"):
            return _has_r_package(need.removeprefix("R:"))
        return importlib.util.find_spec(need) is not None

    def has(self, need):
        """Tell whether something is present. If not, say that what needs it is left out."""
        if self.is_present(need):
            return True
        if need not in self.absent:
            print(f"Skipping the parts that need {need}, which is absent.", flush=True)
            self.absent.add(need)
        return False

    def require(self, need):
        """Give up the whole table if something is absent."""
        if not self.has(need):
            raise NothingToRunError(f"it needs {need}")

    def folder(self):
        """Return the folder of the data files, or None."""
        return self.data if self.has("--data") else None

    def simulate(self, trial, design, replicates, *settings):
        """Repeat ``trial(design, rng, *settings)``, and return an array for each key of its dict.

        The seeds depend on the design's name alone. Any error or RuntimeWarning stops the run.
        """
        batches = np.array_split(np.arange(replicates), min(BATCHES, replicates))

        def work():
            jobs = (delayed(_trials)(trial, design, seeds, settings) for seeds in batches)
            return stack([row for batch in Parallel(n_jobs=-1)(jobs) for row in batch])

        return self._remembered(work, trial, design, replicates, settings)

    def in_parallel(self, function, design, parts, *settings):
        """Return ``function(design, part, *settings)`` for each part, without its warnings."""

        def work():
            jobs = (delayed(_quietly)(function, design, part, *settings) for part in parts)
            return Parallel(n_jobs=-1)(jobs)

        return self._remembered(work, function, design, parts, settings)

    def alone(self, function, design, *settings):
        """Return ``function(design, *settings)``, with no worker beside it to disturb a timing."""
        return self._remembered(
            lambda: _quietly(function, design, *settings), function, design, settings
        )

    def _remembered(self, work, function, design, *settings):
        """Return the result of ``work``, from this run or from the cache if it is there.

        A design must be a dataclass or a plain value, so that its ``repr`` tells all about it.
        """
        sources = _digest_of_sources(function.__module__, self.data)
        description = repr((sources, function.__qualname__, design, settings))
        key = hashlib.sha256(description.encode()).hexdigest()
        if key in self._finished:
            return self._finished[key]

        path = None if self.cache_folder is None else self.cache_folder / f"{key}.pickle"
        if path is not None and path.exists():
            print(f"From the cache: {design}", file=sys.stderr, flush=True)
            result = pickle.loads(path.read_bytes())
        else:
            if not self.quick:
                print(f"Running {design}", file=sys.stderr, flush=True)
            result = work()
            if path is not None:
                _store(result, path)
        self._finished[key] = result
        return result


def stack(rows):
    """Turn a list of dicts into a dict of arrays. A key that a dict lacks is NaN there."""
    keys = dict.fromkeys(key for row in rows for key in row)
    return {key: np.array([row.get(key, np.nan) for row in rows], dtype=float) for key in keys}


def seeded(design, replicate):
    """Return the random generator of one replicate of a design."""
    return np.random.default_rng([zlib.crc32(str(design).encode()), replicate])


def replicate_number(rng):
    """Return the replicate for which ``seeded`` made this generator."""
    return rng.bit_generator.seed_seq.entropy[1]


def _trials(trial, design, replicates, settings):
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", RuntimeWarning)
        return [trial(design, seeded(design, number), *settings) for number in replicates]


def _quietly(function, *arguments):
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments)


# --- What is installed


def missing_files(folder):
    """Return the names of the data files that a folder lacks."""
    return [f"{name}.csv" for name in FILES if not Path(folder, f"{name}.csv").exists()]


@cache
def _has_r_package(name):
    if shutil.which("Rscript") is None:
        return False
    command = ["Rscript", "-e", f"cat(system.file(package = '{name}'))"]
    return bool(subprocess.check_output(command))


# --- The cache


@cache
def _digest_of_sources(module, data):
    """Hash the package, the shared modules here, one module of tables, and any data files.

    So mending one module of tables keeps the results of the others.
    """
    here = Path(__file__).parent
    paths = sorted(Path(sklearn_debias.__file__).parent.rglob("*.py"))
    paths += [here / f"{name}.py" for name in ("designs", "measures", "peers", "running")]
    paths.append(Path(sys.modules[module].__file__))
    if data is not None:
        paths += [Path(data, f"{name}.csv") for name in FILES]
    digest = hashlib.sha256()
    for path in paths:
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _store(result, path):
    """Write under another name first, so that a run which is cut off leaves no half of a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(".part")
    unfinished.write_bytes(pickle.dumps(result))
    unfinished.replace(path)
