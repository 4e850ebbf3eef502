"""The model search: a trust-region method that also works under noise."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto._evidence import Evidence
from spsa_jax._methods._auto._geometry import Domain
from spsa_jax._methods._auto._model import Model, Noise
from spsa_jax._methods._auto._numerics import epsilon, product
from spsa_jax._methods._auto._proposal import PROBE, TRIAL, Step
from spsa_jax._trees import _tree


class Local(NamedTuple):
    """The state of the model search, and of its turns with the rank search.

    Attributes:
      model: The model around θ.
      stale: Whether it should be fitted again.
      search_mean: The mean of the rank search.
      spent_credit: The credit that the model has used up. See `_lead`.
      rest: The steps since θ last jumped.
      kinked: Whether the model gave way short of the lowest minimum known, as it does at a kink.
        If not, θ stays at that minimum while the rank search looks for a lower one.
      leads: Whether the next evaluation is the model's.
    """

    model: Model
    stale: jax.Array
    search_mean: jax.Array
    spent_credit: jax.Array
    rest: jax.Array
    kinked: jax.Array
    leads: jax.Array

    @classmethod
    def start(cls, params: jax.Array, widths: jax.Array, paired: bool) -> Local:
        """Return the search before its first step."""
        zero = jnp.zeros((), params.dtype)
        return cls(
            model=Model.start(widths, paired),
            stale=jnp.zeros((), bool),
            search_mean=params,
            spent_credit=zero,
            rest=zero,
            kinked=jnp.zeros((), bool),
            leads=jnp.ones((), bool),
        )

    @property
    def n(self) -> int:
        """The number of parameters, plus 2."""
        return self.model.d + 2

    def level(self, evidence: Evidence) -> jax.Array:
        """Return the objective at θ, as best known."""
        return jnp.where(evidence.has_best(), evidence.observed, self.model.level)

    def drift_decrease(self) -> jax.Array:
        """Return the decrease that the model predicts for this step's drift."""
        return self.model.predicted_decrease(self._drift()[None])

    def update(
        self, center: jax.Array, step: Step, before: Evidence, after: Evidence, domain: Domain
    ) -> tuple[jax.Array, Local]:
        """Return the next centre and state, given the evidence before the step and after it."""
        noisy = after.noisy
        local = self._restart_if_changed(noisy & ~before.noisy, domain)
        level = local._level_at(step, before, noisy)
        model = local.model.observe(center, step.points, step.values)

        looks_lower = (step.kind == TRIAL) & (step.value < level)
        jumps = jnp.where(noisy, looks_lower, after.observed < before.observed)
        drifted = domain.space.project(center + product(model.frame, local._drift()))
        moved = jnp.where(noisy, jnp.where(jumps, step.point, drifted), after.point)
        model = model._replace(level=jnp.where(jumps, jnp.min(step.values), level))

        factor = local._radius_factor(step, noisy)
        model = model.resized(local._remaining_factor(factor, step, jumps, domain))
        return moved, local._replace(
            model=model,
            stale=~noisy | jumps | (step.kind == TRIAL) | local._is_fit_due(),
            rest=jnp.where(jumps, 0, local.rest + 1),
        )

    def refit(
        self, center: jax.Array, evidence: Evidence, domain: Domain
    ) -> tuple[Local, jax.Array]:
        """Return the state with the model fitted, and whether it sees only noise at its widest."""
        paired = self.model.window.is_paired
        measured = evidence.noise()
        relative_error = jax.lax.rsqrt(jnp.maximum(evidence.spread.seen, 1))
        limit = measured * (1 + c.NOISE_MARGIN * relative_error)
        # Repeats say nothing of the noise in a difference.
        noise = Noise(measured, jnp.where(evidence.noisy & paired, np.inf, limit))
        new, sees_only_noise = self.model.refit(center, noise, self.fit_period(), domain)
        is_finite = _tree.all_finite((new.sizes, new.inverse, new.level, new.step, new.blind))
        model = _tree.select(is_finite, new, Model.start(self.model.widths(), paired))
        return self._replace(model=model, stale=jnp.zeros_like(self.stale)), sees_only_noise

    def after_failure(self) -> Local:
        """Return the state after a failed step. A trial that failed was too long."""
        factor = jnp.where(self.model.has_trial(), c.SHRINK, jnp.ones_like(self.rest))
        model = self.model.resized(factor)
        return self._replace(model=model._replace(decrease=jnp.zeros_like(model.decrease)))

    def errors(self) -> jax.Array:
        """Return the standard deviation of each coordinate of the average, or NaN."""
        windows = self.rest / self.model.window.size
        # Beyond one window the average rests on more observations than the fit does.
        shrinking = jax.lax.rsqrt(1 + jnp.maximum(windows - 1, 0) / c.AVERAGE_SPAN)
        settled = self.leads & (self.model.errors > 0) & (self.rest > c.SETTLED * self.n)
        return jnp.where(settled, c.ERROR_FACTOR * shrinking * self.model.errors, np.nan)

    def fit_period(self) -> jax.Array:
        """Return the steps between two fits under noise."""
        return jnp.clip(jnp.floor(self.rest / (c.FIT_SPACING * self.n)), 1, c.LONGEST_PERIOD)

    def _is_fit_due(self) -> jax.Array:
        """Tell whether a period ends with this step."""
        return self.rest % self.fit_period() == 0

    def _restart_if_changed(self, turns_noisy: jax.Array, domain: Domain) -> Local:
        """Start again if the objective has changed, as noise that shows late suggests."""
        changed = turns_noisy & (self.model.window.seen > c.LATE_NOISE)
        model = Model.start(domain.scale, self.model.window.is_paired)
        zero = jnp.zeros_like(self.rest)
        return _tree.select(changed, self._replace(model=model, rest=zero, spent_credit=zero), self)

    def _level_at(self, step: Step, before: Evidence, noisy: jax.Array) -> jax.Array:
        """Return the objective at θ, with the noise that the step's points share."""
        level = jnp.where(self.model.window.seen == 0, step.value, self.level(before))
        level = jnp.where(before.has_best() & ~noisy, before.observed, level)
        return jnp.where(noisy, step.reference_value, level) if step.is_paired else level

    def _drift(self) -> jax.Array:
        """Return the z by which θ nears the model's minimum, where no step is worth a trial."""
        share = jnp.minimum(c.DRIFT / self.model.d * self.fit_period(), 1)
        drifts = (self.model.decrease == 0) & self._is_fit_due()
        return jnp.where(drifts, share * self.model.step, 0)

    def _radius_factor(self, step: Step, noisy: jax.Array) -> jax.Array:
        """Return the factor that a step calls for on the radius that it was asked from."""
        slack = self._log_slack(c.SHARED_MISFIT if step.shares_seed else c.MISFIT)
        after_trial = _radius_factor_of_trial(step)
        # A trial that noise has spoilt says nothing against the radius.
        after_trial = jnp.where(slack > 0, jnp.maximum(after_trial, 1), after_trial)

        pace = jnp.where(noisy & (slack > -1), c.NOISY_RESIZING, jnp.ones_like(slack))
        # Late probes all judge the same radius, so each stands for those in flight with it.
        in_flight = jnp.minimum(1 + step.proposal.pending, self.n)
        after_probe = jnp.exp(pace * c.RESIZING * in_flight / self.n * jnp.clip(slack, -1, 1))
        if step.shares_seed:
            # Shared noise cancels less well between points that lie further apart.
            after_probe = jnp.minimum(after_probe, 1)
        probed = (step.kind == PROBE) & self.model.has_slope()
        return _tree.first_of((step.kind == TRIAL, after_trial), (probed, after_probe), otherwise=1)

    def _log_slack(self, allowed: float) -> jax.Array:
        """Return the log of the factor on the radius for a misfit of `allowed` · noise."""
        sizes = self.model.sizes
        # Noise averages away and misfit does not, so less of it is allowed as time goes on.
        averaging = jnp.sqrt(jnp.minimum((self.n - 1) * self.n / (1 + self.rest), 1))
        noise_over_misfit = sizes.noise / jnp.where(sizes.misfit > 0, sizes.misfit, 1)
        ratio = allowed * averaging * noise_over_misfit
        # The misfit grows as the cube of the radius.
        return jnp.log(ratio + epsilon(ratio) ** 2) / 3

    def _remaining_factor(
        self, factor: jax.Array, step: Step, jumps: jax.Array, domain: Domain
    ) -> jax.Array:
        """Return the factor on the present radius, given one on the radius when a step was asked.

        A trial to which θ jumps sets the radius. Any other result counts only if θ has not jumped
        since, and only as far as earlier results have not done the same.
        """
        wanted = factor * step.gain / self.model.gain(domain.scale)
        remaining = jnp.where(factor < 1, jnp.minimum(wanted, 1), jnp.maximum(wanted, 1))
        is_current = self.rest + 1 > step.proposal.pending
        return _tree.first_of(
            (jumps & (step.kind == TRIAL), wanted),
            (is_current & (factor != 1), remaining),
            otherwise=1,
        )


def _radius_factor_of_trial(step: Step) -> jax.Array:
    """Return the factor on the radius by a trial's ratio of actual to predicted decrease."""
    predicted = step.proposal.decrease
    actual = step.decrease()
    length = jnp.sqrt(step.proposal.directions.length2[0] + epsilon(predicted) ** 2)
    largest = jnp.where(actual > c.GOOD_RATIO * predicted, c.GROWTH, jnp.ones_like(length))
    to_suit_length = jnp.clip(c.GROWTH * length, c.SHORT_SHRINK, largest)
    return jnp.where(actual > c.POOR_RATIO * predicted, to_suit_length, c.SHRINK)
