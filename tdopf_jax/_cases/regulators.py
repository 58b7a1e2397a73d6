"""Gathers a case's regulators, for a reader."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from tdopf_jax._regulators import Position, Regulator, RegulatorKind, table_of


class RegulatorList:
    def __init__(self) -> None:
        self._names: list[str] = []
        self._uses = Counter[str]()
        self._lines: list[Regulator] = []
        self._positions: list[Position] = []
        self._leaves: dict[str, list[float]] = {"low": [], "high": [], "mvar": []}

    def add(
        self,
        name: str,
        line: Regulator,
        *,
        low: float = -np.inf,
        high: float = np.inf,
        mvar: float = 0.0,
        positions: Sequence[Position] = (),
    ) -> str:
        """Adds one, and returns its name, which is numbered if it repeats an earlier one."""
        self._uses[name] += 1
        if self._uses[name] > 1:
            name += f"~{self._uses[name]}"
        row = len(self._lines)
        self._names.append(name)
        self._lines.append(line)
        self._positions += [each._replace(regulator=row) for each in positions]
        for leaf, value in (("low", low), ("high", high), ("mvar", mvar)):
            self._leaves[leaf].append(value)
        return name

    def watched_by(self, kind: RegulatorKind) -> set[int]:
        """The buses that the regulators of this kind watch."""
        return {line.watched for line in self._lines if line.kind == kind}

    @property
    def topology(self) -> dict[str, Any]:
        """As fields of a `Topology`."""
        return {
            "regulator_names": tuple(self._names),
            "regulators": table_of(Regulator, self._lines),
            "regulator_positions": table_of(Position, self._positions),
        }

    @property
    def leaves(self) -> dict[str, np.ndarray]:
        """As leaves of a `Grid`."""
        return {f"regulator_{name}": np.array(own, float) for name, own in self._leaves.items()}
