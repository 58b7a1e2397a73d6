"""The constraint that stands for outages which the programme does not hold as networks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdopf_jax._opf.nlp.intact_values import variables_for
from tdopf_jax._opf.nlp.model import Model, Rows
from tdopf_jax._opf.nlp.network import Network
from tdopf_jax._opf.nlp.table import ABSENT, Ids

_KNEE, _LEAST_KNEE = 0.25, 1e-6
"""The share of its present size under which a norm is rounded off, and the least in p.u."""


class Forms(NamedTuple):
    """Linear functions of the intact network's values. The last three arrays are by term."""

    value: np.ndarray
    """By form, at the point where they were made."""
    form: np.ndarray
    place: np.ndarray
    weight: np.ndarray


class Excesses(NamedTuple):
    """The modelled excesses. Each is one form, or else the greatest of the norms that it owns."""

    value: np.ndarray
    form: np.ndarray
    """ABSENT for one that owns norms."""
    pairs: np.ndarray
    """(norm, 2): its two forms."""
    owner: np.ndarray
    over: np.ndarray
    """These two are by norm: the excess that it belongs to, and its own."""


class Bundles(NamedTuple):
    """Each stands for `size` limits, whose mean excess moves with one of the modelled ones."""

    value: np.ndarray
    size: np.ndarray
    follows: np.ndarray
    memory: np.ndarray
    carried: np.ndarray
    """These two give a second excess that it moves with, and the share of that move."""


@dataclass(frozen=True)
class OutageRows:
    values: np.ndarray
    """The intact network's, at the controls `x`, which are in p.u."""
    x: np.ndarray
    forms: Forms
    excesses: Excesses
    bundles: Bundles
    correction: np.ndarray
    """By control, the $/h a p.u. by which the rows' gradient falls short of the true one."""
    stiffness: np.ndarray
    """By control, the curvature of a cost on moving it."""
    bundle_prices: np.ndarray
    norm_prices: np.ndarray
    """These two are the multipliers that are expected."""

    def __call__(self, net: Network) -> dict[str, Rows]:
        model, bundles = net.model, self.bundles
        excess, norms = self._add_excesses(model, self._add_forms(net))
        before = self.excesses.value
        high = before[bundles.follows] + bundles.carried * before[bundles.memory] - bundles.value
        paying = model.limit_sum(
            (excess[bundles.follows], 1.0),
            (excess[bundles.memory], bundles.carried),
            high=high,
            price=net.problem.violation_price * bundles.size,
            resumed=self.bundle_prices,
        )
        model.costs.add(
            (2, len(self.x)),
            variable=net.controls,
            origin=self.x,
            coefficient=np.stack([self.correction, 0.5 * self.stiffness]),
            power=np.array([[1.0], [2.0]]),
        )
        return {"bundles": paying, "norms": norms, "excesses": Rows("variable", excess)}

    def _add_forms(self, net: Network) -> Ids:
        model, (value, form, place, weight) = net.model, self.forms
        groups = model.new_groups(value.shape)
        # A norm's two forms and their two multipliers fill a node.
        groups[self.excesses.pairs[:, 1]] = groups[self.excesses.pairs[:, 0]]
        variables = model.variables(np.ones(len(value), bool), groups)
        model.free(variables)
        model.unknowns.set(variables, usual=value)
        constant = value - np.bincount(form, weight * self.values[place], len(value))
        ties = model.equations_for(variables, constant)
        model.inject(variables, ties, -1.0)
        model.inject(variables_for(net, place, self.values), ties[form], weight)
        return variables

    def _add_excesses(self, model: Model, forms: Ids) -> tuple[Ids, Rows]:
        value, form, pairs, owner, over = self.excesses
        own = model.variables(form == ABSENT, model.new_groups(form.shape))
        model.free(own)
        model.unknowns.set(own, usual=value)
        size = np.hypot(*self.forms.value[pairs].T)
        norms = model.norms.add(
            owner.shape,
            first=forms[pairs[:, 0]],
            second=forms[pairs[:, 1]],
            above=own[owner],
            knee=np.maximum(_KNEE * size, _LEAST_KNEE),
            high=size - over,
            resumed=self.norm_prices,
        )
        return np.where(form == ABSENT, own, forms[form]), Rows("norm", norms)

    def violation(self, excess: np.ndarray) -> float:
        """In p.u., where the modelled excesses have these values."""
        change, bundles = excess - self.excesses.value, self.bundles
        mean = bundles.value + change[bundles.follows] + bundles.carried * change[bundles.memory]
        return float(bundles.size @ np.maximum(mean, 0.0))
