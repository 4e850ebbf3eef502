"""The model search: a trust-region method, and when it gives way to the rank search."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._auto import _constants as c
from spsa_jax._auto._evidence import PROBE, SEARCH, TRIAL, Evidence
from spsa_jax._auto._fit import product
from spsa_jax._auto._model import Model
from spsa_jax._auto._search import Directions, Search
from spsa_jax._util import _tree
from spsa_jax._util._space import Space


class Purpose(NamedTuple):
    """Why a step's points were asked for.

    Attributes:
      kind: One of the kinds in `_evidence`.
      directions: Those of the rank search.
      level, decrease: For a trial, the value that it was to beat, and by how much.
      share: Its say in the radius, which is less than 1 if others were pending.
    """

    kind: jax.Array
    directions: Directions
    level: jax.Array
    decrease: jax.Array
    share: jax.Array


class Seen(NamedTuple):
    """A step that has been evaluated, and the evidence before and after it."""

    purpose: Purpose
    points: jax.Array
    values: jax.Array
    before: Evidence
    after: Evidence
    common_noise: bool


class Local(NamedTuple):
    """The state of the model search.

    Attributes:
      model: The model around θ.
      stale: Whether it should be fitted again.
      scout: The centre of the rank search, which without noise may look for a better basin.
      stalled: The model's evaluations, less a credit for each trial that went as predicted.
      rest: The steps since θ last jumped.
      kinked: Whether the model stalled at a kink, from which the rank search went on.
      leads: Whether θ is the model's centre. Under noise it can become the rank search's, for good.
    """

    model: Model
    stale: jax.Array
    scout: jax.Array
    stalled: jax.Array
    rest: jax.Array
    kinked: jax.Array
    leads: jax.Array

    @classmethod
    def start(cls, params: jax.Array, widths: jax.Array, paired: bool) -> Local:
        """Return the search before its first step."""
        zero, no = jnp.zeros((), params.dtype), jnp.zeros((), bool)
        return cls(Model.start(widths, paired), no, params, zero, zero, no, ~no)

    def is_stalled(self) -> jax.Array:
        """Tell whether the model has used up its credit."""
        return self.stalled >= c.HORIZON * (len(self.scout) + 2)

    def kind(self, noisy: jax.Array) -> jax.Array:
        """Return what the next step is for, audits aside."""
        wanted = jnp.where(noisy, self.leads, ~self.is_stalled())
        return jnp.where(wanted, jnp.where(self.model.decrease > 0, TRIAL, PROBE), SEARCH)

    def _period(self) -> jax.Array:
        """Return the steps between two fits under noise."""
        return jnp.clip(
            jnp.floor(self.rest / (c.AVERAGE_SPAN * (len(self.scout) + 2))), 1, c.AUDIT_PERIOD
        )

    def level(self, evidence: Evidence) -> jax.Array:
        """Return the objective at θ, as best known."""
        return jnp.where(
            evidence.noisy | (evidence.observed == np.inf), self.model.level, evidence.observed
        )

    def update(
        self, params: jax.Array, seen: Seen, search: Search, scale: jax.Array, space: Space
    ) -> tuple[jax.Array, Local]:
        """Return the next centre and state."""
        (purpose, points, values, before, after, common), d = seen, len(params)
        kind, noisy, paired = purpose.kind, after.noisy, len(values) > 1
        # Values from before the objective changed are void.
        changed = noisy & ~before.noisy & (self.model.window.seen > c.RECENT)
        model = _tree.select(changed, Model.start(scale, paired), self.model)
        level = jnp.where(model.window.seen == 0, values[0], self.level(before))
        to_beat = purpose.level
        if paired:
            level = to_beat = jnp.where(noisy, values[1], level)
        model = model.observe(params, points, values)

        trial = kind == TRIAL
        ratio = (to_beat - values[0]) / jnp.where(trial, purpose.decrease, 1)
        margin = jnp.where(trial, 0, c.SIGNIFICANT * model.sizes.noise)
        # A value far below what the model can account for is an outlier.
        plausible = c.SIGNIFICANT * (sum(model.sizes) + model.sizes.noise + model.decrease)
        gains = (values[0] < level - margin) & (values[0] > level - plausible)
        jumps = jnp.where(noisy, (kind <= TRIAL) & gains, after.observed < before.observed)
        target = jnp.where(noisy, points[0], after.point)
        # Where no step is worth a trial, θ drifts towards the model's minimum.
        period = self._period()
        drift = jnp.minimum(2 * period / d, 1) * product(model.frame, model.step)
        moved = jnp.where(
            noisy & (model.decrease == 0) & (self.rest % period == 0),
            space.project(params + drift),
            params,
        )
        moved = jnp.where(jumps, target, moved)

        factor = self._resizing(model, purpose, ratio, points[0] - params, noisy)
        if common:
            # Shared noise cancels less well between points that lie further apart.
            factor = jnp.where(trial, factor, jnp.minimum(factor, 1))
        # After the rank search has found a better point, the model starts again at its scale.
        scouted = (kind == SEARCH) & jumps
        factor = jnp.where(scouted, jnp.clip(search.gain(model.widths()), 1, c.FARTHEST), factor)
        model = model.resized(factor)._replace(level=jnp.where(jumps, jnp.min(values), level))
        # At rest under noise one more observation changes little, so the fit is made less often.
        due = jumps | trial | (self.rest % period == 0) | changed
        stale = self.leads & jnp.where(noisy, due, scouted | ~self.is_stalled())
        credit = jnp.where(scouted, 1, jnp.where(trial & (ratio > c.GOOD), c.AVERAGE_SPAN, 0))
        spent = jnp.where(trial | (kind == PROBE), purpose.share, 0)
        stalled = jnp.maximum(self.stalled + spent - credit.astype(spent.dtype), 0)
        return moved, self._replace(
            model=model, stale=stale, stalled=stalled, rest=jnp.where(jumps, 0, self.rest + 1)
        )

    def refit(self, center: jax.Array, evidence: Evidence, scale: jax.Array, space: Space) -> Local:
        """Return the state with the model brought up to date."""
        paired, noise = self.model.window.references is not None, evidence.noise()
        # Left to itself, the fit would take misfit for noise, and widen the region without end.
        most = noise * (1 + 2 * jax.lax.rsqrt(jnp.maximum(evidence.spread.seen, 1)))
        limits = noise, jnp.where(evidence.noisy & paired, np.inf, most)
        new = self.model.refit(center, limits, self._period(), scale, space)
        healthy = _tree.all_finite((new.sizes, new.inverse, new.level, new.step, new.blind))
        model = _tree.select(healthy, new, Model.start(self.model.widths(), paired))
        return self._replace(model=model, stale=jnp.zeros_like(self.stale))

    def _resizing(
        self, model: Model, purpose: Purpose, ratio: jax.Array, offset: jax.Array, noisy: jax.Array
    ) -> jax.Array:
        """Return the factor on the radius: by a trial's outcome, or by misfit against noise."""
        d, tiny = len(offset), float(jnp.finfo(offset.dtype).eps) ** 2
        noise, misfit = model.sizes[:2]
        # Noise averages away and misfit does not, so less of it is allowed as time goes on.
        allowed = c.MISFIT * jnp.sqrt(jnp.minimum((d + 1) * (d + 2) / (1 + self.rest), 1))
        balance = jnp.log(allowed * noise / jnp.where(misfit > 0, misfit, 1) + tiny) / 3
        rate = (
            jnp.where(noisy & (balance > -1), c.RESTING, jnp.ones_like(noise))
            * c.RESIZING
            / (d + 2)
        )
        probed = (purpose.kind == PROBE) & (model.window.seen > d + 2)
        after_probe = jnp.exp(jnp.where(probed, rate * jnp.clip(balance, -1, 1), 0))

        length = jnp.linalg.norm(model.locate(offset[None]) + tiny)
        most: Any = jnp.where(ratio > c.GOOD, 2, jnp.ones_like(length))
        after_trial = jnp.where(
            ratio > c.CAUTION * c.SIGNIFICANT, jnp.clip(2 * length, 1 / 2, most), c.SHRINK
        )
        after_trial = jnp.where(balance > 0, jnp.maximum(after_trial, 1), after_trial)
        return jnp.where(purpose.kind == TRIAL, after_trial, after_probe) ** purpose.share

    def share_out(
        self,
        center: jax.Array,
        scout: jax.Array,
        search: Search,
        evidence: Evidence,
        lost: jax.Array,
        scale: jax.Array,
    ) -> tuple[jax.Array, Local, Search]:
        """Decide whose centre θ is. Return it, and the two searches."""
        stalled, exact = self.is_stalled(), ~evidence.noisy
        gives_up = self.leads & evidence.values_mislead(stalled)
        # A model that stalls well above rounding has met a kink, and its region has collapsed.
        rounding = c.FARTHEST * float(jnp.finfo(center.dtype).eps) * abs(self.model.level)
        kink = (
            exact
            & stalled
            & (search.age == 0)
            & ~self.kinked
            & (self.model.sizes.misfit > rounding)
        )
        widening = jnp.where(kink, jnp.mean(scale / self.model.widths()) ** c.FIRST_SHARE, 1)
        handed = center, self._hand_over(search, widening)
        scout, search = _tree.select((gives_up | kink) & ~lost, handed, (scout, search))
        leads, kinked = self.leads & ~gives_up & (exact | ~lost), self.kinked | kink
        center = jnp.where(leads & ~(exact & kinked & stalled), center, scout)
        return center, self._replace(scout=scout, kinked=kinked, leads=leads), search

    def _hand_over(self, search: Search, widening: jax.Array) -> Search:
        """Return the rank search, with probes of the region's shape."""
        widths, shape = self.model.widths(), search.shape
        if search.is_full:
            rows = self.model.frame / widths[:, None], self.model.inverse.T * widths[:, None]
            shape = shape._replace(factors=jnp.stack(rows))  # type: ignore[call-arg]
        widths = widths * widening / math.sqrt(len(widths))
        return search._replace(widths=widths, shape=shape, defeats=-jnp.ones_like(search.defeats))

    def skip(self, streak: jax.Array) -> Local:
        """Return the state after a failed step. A trial that failed was too long."""
        model = self.model.resized(
            jnp.where(self.model.decrease > 0, c.SHRINK, jnp.ones_like(self.rest))
        )
        stalled = jnp.where(streak <= c.BAD_LUCK, self.stalled + 1, self.stalled)
        return self._replace(model=model._replace(decrease=0 * model.decrease), stalled=stalled)

    def errors(self) -> jax.Array:
        """Return the standard deviation of each coordinate of the average, or NaN."""
        size = len(self.model.window.values)
        # Beyond one window the average rests on more observations than the fit does.
        shrinking = jax.lax.rsqrt(1 + jnp.maximum(self.rest / size - 1, 0) / c.AVERAGE_SPAN)
        settled = self.leads & (self.model.errors > 0) & (self.rest > 2 * (len(self.scout) + 2))
        return jnp.where(settled, self.model.errors * shrinking / c.SHRINK, np.nan)
