"""To and from the list that Rmosek takes, with its keys and 1-based indices."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from scipy import sparse

from convmodel.arrays import Floats, Ints, Matrix, as_floats, indices, kind_named, matrix, vector
from convmodel.cones import Cone, ConeBlock
from convmodel.errors import InputError
from convmodel.problem import Problem, Sense
from convmodel.terms import TermBlock

_KEYS = ("sense", "c", "c0", "A", "bc", "bx", "qobj", "cones", "F", "g", "scopt")
_SENSES: dict[str, Sense] = {"min": "min", "minimize": "min", "max": "max", "maximize": "max"}


def from_rmosek(entries: Mapping[str, Any]) -> Problem:
    given = _known_entries("the Rmosek list", entries, _KEYS)
    for key in ("sense", "c"):
        if key not in given:
            raise InputError(f"the Rmosek list needs {key!r}")
    sense = _SENSES.get(str(given["sense"]).lower())
    if sense is None:
        raise InputError(f"sense must be one of {', '.join(_SENSES)}, got {given['sense']!r}")
    c = vector("c", given["c"])
    n = c.size
    A = given.get("A", [])
    A = matrix("A", A if sparse.issparse(A) or as_floats("A", A).size else np.empty((0, n)))
    if A.shape[0] and "bc" not in given:
        raise InputError("the Rmosek list has A, so it needs 'bc'")
    linear = Problem(
        c,
        A,
        *_bounds("bc", given.get("bc"), A.shape[0]),
        *_bounds("bx", given.get("bx"), n),
        cones=_read_cones(given, n),
        terms=_read_terms(given.get("scopt", {}), n, A.shape[0]),
        sense=sense,
        c0=given.get("c0", 0.0),
    )
    return _with_quadratic(linear, given["qobj"]) if "qobj" in given else linear


def to_rmosek(problem: Problem) -> dict[str, Any]:
    entries: dict[str, Any] = {
        "sense": problem.sense,
        "c": problem.c.copy(),
        "c0": problem.c0,
        "A": sparse.csc_array(problem.A),
        "bc": np.array([problem.row_lower, problem.row_upper]),
        "bx": np.array([problem.lower, problem.upper]),
    }
    if problem.cones:
        entries["F"] = sparse.vstack([block.F for block in problem.cones], format="csc")
        entries["g"] = np.concatenate([block.g for block in problem.cones])
        entries["cones"] = [
            (str(block.kind), block.size, None if power is None else [power, 1 - power])
            for block in problem.cones
            for power in ([None] * block.count if block.power is None else block.power.tolist())
        ]
    for block in problem.terms:
        place = [] if block.row is None else [block.row + 1]
        fields = [part.tolist() for part in (*place, block.index + 1, block.f, block.g, block.h)]
        operators = entries.setdefault("scopt", {}).setdefault("oprc" if place else "opro", [])
        operators += [(str(block.kind), *values) for values in zip(*fields, strict=True)]
    return entries


def _known_entries(name: str, entries: object, keys: Sequence[str]) -> dict[str, Any]:
    if not isinstance(entries, Mapping):
        raise InputError(f"{name} must be a dict with keys from {', '.join(keys)}")
    for key in entries:
        if key not in keys:
            raise InputError(f"{name} has the unknown key {key!r}; choose from {', '.join(keys)}")
    return {key: value for key, value in entries.items() if value is not None}


def _bounds(name: str, values: object, size: int) -> tuple[Floats, Floats]:
    if values is None:
        return np.full(size, -np.inf), np.full(size, np.inf)
    pair = as_floats(name, values)
    if pair.shape != (2, size) and (size or pair.size):
        raise InputError(f"{name} must have 2 rows of {size}, but has shape {pair.shape}")
    lower, upper = (vector(name, side, allow_infinite=True) for side in pair.reshape(2, size))
    return lower, upper


def _zero_based(name: str, values: object, size: int) -> Ints:
    numbers = indices(name, values)
    outside = (numbers < 1) | (numbers > size)
    if outside.any():
        raise InputError(f"{name} has index {numbers[outside][0]}; indices run from 1 to {size}")
    return numbers - 1


def _read_cones(given: dict[str, Any], n: int) -> Iterator[ConeBlock]:
    cones = given.get("cones", [])
    if not isinstance(cones, Sequence) or not all(
        isinstance(cone, Sequence) and len(cone) in (2, 3) for cone in cones
    ):
        raise InputError("each of cones must be (type, indices) or (type, dim, conepar)")
    if "F" in given:
        F = matrix("F", given["F"])
        g = vector("g", given.get("g", 0.0), F.shape[0])
        sizes = indices("the dim of cones", [cone[1] for cone in cones]).tolist()
        if sum(sizes) != g.size:
            raise InputError(f"the dims of cones add up to {sum(sizes)}, but F has {g.size} rows")
    else:
        if "g" in given or any(np.ndim(cone[1]) != 1 for cone in cones):
            raise InputError("cones need lists of variable indices, or else F with dims")
        sizes = [len(cone[1]) for cone in cones]
        members = _zero_based("cones", [j for cone in cones for j in cone[1]], n)
        F, g = sparse.eye_array(n, format="csr")[members], np.zeros(members.size)
    # Cones of one kind and size form a block, wherever they stand in the list.
    firsts = np.cumsum([0, *sizes])
    blocks: dict[tuple[Cone, int], list[int]] = {}
    for number, cone in enumerate(cones):
        kind = kind_named(Cone, "cone", str(cone[0]).upper().removeprefix("MSK_CT_"))
        blocks.setdefault((kind, sizes[number]), []).append(number)
    for (kind, size), numbers in blocks.items():
        rows = (firsts[numbers, None] + np.arange(size)).ravel()
        power = [_power(cones[number]) for number in numbers] if kind is Cone.PPOW else None
        yield ConeBlock(kind, size, F[rows], g[rows], power)


def _power(cone: Sequence[Any]) -> float:
    weights = np.atleast_1d(as_floats("conepar", cone[2] if len(cone) == 3 else []))
    if weights.shape != (2,) or not (weights > 0).all():
        raise InputError("a PPOW cone needs two positive weights as its conepar")
    return float(weights[0] / weights.sum())


def _read_terms(scopt: object, n: int, m: int) -> Iterator[TermBlock]:
    for key, operators in _known_entries("scopt", scopt, ("opro", "oprc")).items():
        layout = (
            ("type", "j", "f", "g", "h") if key == "opro" else ("type", "i", "j", "f", "g", "h")
        )
        if not all(
            isinstance(entry, Sequence) and len(entry) == len(layout) for entry in operators
        ):
            raise InputError(f"each of scopt {key} must be ({', '.join(layout)})")
        by_kind = sorted(operators, key=lambda entry: str(entry[0]))
        for kind, group in groupby(by_kind, key=lambda entry: str(entry[0])):
            _, *place, j, f, g, h = zip(*group, strict=True)
            row = _zero_based("scopt oprc i", place[0], m) if place else None
            yield TermBlock(kind, _zero_based(f"scopt {key} j", j, n), f, g, h, row)


def _with_quadratic(problem: Problem, qobj: object) -> Problem:
    """Add `x'Qx / 2` as a cost on one more variable t, with `(t, 1, R x)` in RQUAD."""
    n = problem.n_variables
    triplets = _known_entries("qobj", qobj, ("i", "j", "v"))
    i, j = (_zero_based(f"qobj {key}", triplets.get(key, []), n) for key in "ij")
    v = vector("qobj v", triplets.get("v", []), i.size)
    if j.size != i.size or (i < j).any():
        raise InputError("qobj needs i, j and v of one length, in the lower triangle (i >= j)")
    lower = sparse.csr_array((problem.sign * v, (i, j)), shape=(n, n))
    R = _square_root(lower + sparse.tril(lower, -1).T, problem.sense)
    F = sparse.block_array([[None, sparse.csr_array([[1.0], [0.0]])], [R, None]])

    def widened(coefficients: Matrix) -> Matrix:
        return sparse.hstack([coefficients, sparse.csr_array((coefficients.shape[0], 1))])

    cones = [ConeBlock(b.kind, b.size, widened(b.F), b.g, b.power) for b in problem.cones]
    return Problem(
        np.append(problem.c, problem.sign),
        widened(problem.A),
        problem.row_lower,
        problem.row_upper,
        np.append(problem.lower, -np.inf),
        np.append(problem.upper, np.inf),
        [*cones, ConeBlock(Cone.RQUAD, F.shape[0], F, np.eye(1, F.shape[0], 1)[0])],
        problem.terms,
        problem.sense,
        problem.c0,
    )


def _square_root(Q: Matrix, sense: Sense) -> Matrix:
    """R with `R'R = Q`, block by block so that a sparse Q stays sparse."""
    from scipy.sparse.csgraph import connected_components

    Q = sparse.csr_array(Q)
    _, labels = connected_components(Q, directed=False)
    diagonal, alone = Q.diagonal(), np.bincount(labels)[labels] == 1
    scale = np.sqrt(np.abs(diagonal))
    identity = sparse.eye_array(Q.shape[0], format="csr")
    parts, convex = [sparse.diags_array(scale).tocsr()[alone & (scale > 0)]], diagonal.min() >= 0
    scale[scale == 0] = 1.0
    for label in np.unique(labels[~alone]):
        members = np.flatnonzero(labels == label)
        units = scale[members]
        values, vectors = np.linalg.eigh(Q[members][:, members].toarray() / np.outer(units, units))
        convex &= values[0] > -1e-9 * values[-1]
        kept = values > 1e-14 * values[-1]
        root = (vectors[:, kept] * np.sqrt(values[kept])).T * units
        parts.append(sparse.csr_array(root) @ identity[members])
    if not convex:
        shape = "positive" if sense == "min" else "negative"
        raise InputError(f"qobj has the wrong curvature: {sense} needs a {shape} semidefinite Q")
    return sparse.vstack(parts, format="csr")
