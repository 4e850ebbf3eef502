"""A quadratic model of the latest observations, and the region in which it is trusted."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core._space import Space
from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto._fit import Fit, Sizes, fit, outlier_weights
from spsa_jax._methods._auto._geometry import Domain, limit_widths
from spsa_jax._methods._auto._numerics import epsilon, product, tiny
from spsa_jax._methods._auto._quadratic import Quadratic
from spsa_jax._methods._auto._region import LinearBounds
from spsa_jax._methods._auto._window import Window


class Noise(NamedTuple):
    """The noise as the repeats show it, 0 for none, and the most that a fit may find."""

    measured: jax.Array
    limit: jax.Array

    @property
    def is_present(self) -> jax.Array:
        """Whether there is any noise."""
        return self.measured > 0


class _Trial(NamedTuple):
    """The model's minimum within its region and the bounds.

    Attributes:
      offset: The way there from θ.
      decrease: The predicted decrease, or 0 if it is not worth an evaluation.
      free_slope: The size of the projected gradient, which leaves out what the bounds block.
    """

    offset: jax.Array
    decrease: jax.Array
    free_slope: jax.Array


class Model(NamedTuple):
    """The model around a centre θ, which is kept elsewhere. A point is θ + frame · z.

    Attributes:
      frame, inverse: The trust region ‖z‖ ≤ 1, and the inverse matrix.
      level, gradient, hessian: The quadratic in z.
      blind: The covariance of the gradient, up to a factor. Probes go where it is large. Stored
        states are keyed by this name.
      step: The z that minimizes the quadratic within the region and the bounds.
      decrease: What that is predicted to gain, or 0 if it is not worth an evaluation.
      errors: The standard deviation of each coordinate of the minimizer, or 0 if there is none.
      reach: The factor by which the probes may exceed their usual limit.
    """

    window: Window
    sizes: Sizes
    frame: jax.Array
    inverse: jax.Array
    level: jax.Array
    gradient: jax.Array
    hessian: jax.Array
    blind: jax.Array
    step: jax.Array
    decrease: jax.Array
    errors: jax.Array
    reach: jax.Array

    @classmethod
    def start(cls, widths: jax.Array, paired: bool) -> Model:
        """Return the model of no observations, with a region of these half-widths."""
        zero = jnp.zeros((), widths.dtype)
        identity = jnp.eye(len(widths), dtype=widths.dtype)
        return cls(
            window=Window.empty(len(widths), widths.dtype, paired),
            sizes=Sizes(noise=zero, misfit=zero, slope=zero, anisotropy=zero),
            frame=identity * widths[None],
            inverse=identity / widths[None],
            level=zero,
            gradient=jnp.zeros_like(widths),
            hessian=jnp.zeros_like(identity),
            blind=identity,
            step=jnp.zeros_like(widths),
            decrease=zero,
            errors=jnp.zeros_like(widths),
            reach=zero + 1,
        )

    @property
    def d(self) -> int:
        """The number of parameters."""
        return len(self.step)

    def widths(self) -> jax.Array:
        """Return the half-width of the region in each coordinate."""
        return _row_lengths(self.frame)

    def gain(self, scale: jax.Array) -> jax.Array:
        """Return the mean half-width in units of the scale."""
        return jnp.mean(self.widths() / scale)

    def has_slope(self) -> jax.Array:
        """Tell whether there are enough observations to fix a slope, and one to spare."""
        return self.window.seen > self.d + 1

    def has_trial(self) -> jax.Array:
        """Tell whether `step` is predicted to gain enough to be worth an evaluation."""
        return self.decrease > 0

    def probe(self, xi: jax.Array, noisy: jax.Array) -> jax.Array:
        """Return the z of a probe, which goes where the gradient is least known."""
        direction = product(self.blind, xi)
        power = jnp.where(noisy, c.PROBE_SPREAD * math.sqrt(self.d), 0).astype(xi.dtype)
        length = jnp.maximum(jnp.mean(xi**2) ** power, c.SHORTEST_PROBE)
        return direction * length / jnp.linalg.norm(direction)

    def locate(self, offsets: jax.Array) -> jax.Array:
        """Return the z of each row of offsets from the centre."""
        return _bounded(product(offsets, self.inverse.T), c.FARTHEST)

    def predict(self, z: jax.Array) -> jax.Array:
        """Return m(z) − m(0) for each row."""
        return jnp.sum(z * (self.gradient[None] + product(z, self.hessian) / 2), axis=1)

    def predicted_decrease(self, z: jax.Array) -> jax.Array:
        """Return m(0) − m(z) for the only row of z."""
        return -self.predict(z)[0]

    def observe(self, center: jax.Array, points: jax.Array, values: jax.Array) -> Model:
        """Put observations in the window, weighted by how far off their prediction was."""
        z = self.locate(points - center[None])
        errors = values - self.level - self.predict(z)
        r2 = jnp.sum(z**2, axis=1)
        if self.window.is_paired:
            errors = errors[:-1] - errors[1:]
            r2 = jnp.maximum(r2[:-1], r2[1:])
        # Until each slope has been seen twice, a surprise is no outlier.
        known = self.window.seen > 2 * (self.d + 1)
        scores = jnp.where(known, errors / jnp.where(known, self.sizes.at(r2), 1), 0)
        weights = outlier_weights(_bounded(scores, c.LARGEST_SURPRISE) / c.PREDICTION_ERROR)
        return self._replace(window=self.window.add(points, values, weights))

    def resized(self, factor: jax.Array) -> Model:
        """Return the same model with its radius multiplied by `factor`."""
        sizes = self.sizes._replace(
            misfit=self.sizes.misfit * factor**3,
            slope=self.sizes.slope * factor,
            anisotropy=self.sizes.anisotropy * factor**2,
        )
        return self._replace(
            frame=self.frame * factor,
            inverse=self.inverse / factor,
            gradient=self.gradient * factor,
            hessian=self.hessian * factor**2,
            step=self.step / factor,
            sizes=sizes,
        )

    def refit(
        self, center: jax.Array, noise: Noise, period: jax.Array, domain: Domain
    ) -> tuple[Model, jax.Array]:
        """Fit the window, find the next trial, and reshape the region.

        Args:
          center: θ, where the objective is about `level`.
          period: The steps since the last fit, if there is noise.

        Returns:
          The model, and whether it sees only noise although its region is at its limit.
        """
        noisy = noise.is_present
        found = self._fit(center, noise)
        quadratic = Quadratic.of(found)
        trial = self._trial(quadratic, center, noisy, domain.space)

        frame, inverse = self._aligned_frame(quadratic)
        aligned_widths = _row_lengths(frame)
        limits = self._width_limits(quadratic, center, noisy, domain)
        widths = jnp.minimum(aligned_widths * self._idle_widening(quadratic, trial, noisy), limits)
        widths = limit_widths(widths, center, domain.space, c.WIDEST_REGION_SHARE)
        frame, inverse = _stretched(frame, inverse, widths / aligned_widths)

        model = self._with_fit(found, quadratic, trial)._in_frame(frame, inverse)
        hidden = noisy & (quadratic.signal() < c.HIDDEN) & (self.window.seen > c.HIDDEN_AFTER)
        at_limit = jnp.any(aligned_widths >= c.AT_LIMIT * limits)
        return model._with_reach(hidden, at_limit, period), hidden & at_limit

    def _fit(self, center: jax.Array, noise: Noise) -> Fit:
        """Fit the window, from the last fit's sizes as far as they still hold."""
        rows = self.window.rows(center, self.inverse, self.level)
        rounding = jnp.maximum(epsilon(center) * abs(self.level), tiny(center))
        # The first sizes are those of the first differences.
        was_flat = jnp.maximum(self.sizes.slope, jnp.max(abs(self.hessian))) <= 2 * rounding
        is_first = was_flat | (self.window.seen <= self.d + 2)
        first = jnp.max(jnp.where(rows.weights > 0, abs(rows.values), 0))
        sizes = jax.tree.map(lambda size: jnp.where(is_first, first, size), self.sizes)

        unfitted = is_first | (self.sizes.noise <= rounding)
        deviation = jnp.where(unfitted, noise.measured, jnp.minimum(sizes.noise, noise.limit))
        misfit = jnp.maximum(sizes.misfit, c.MIN_MISFIT * deviation)
        sizes = sizes._replace(noise=deviation, misfit=misfit)
        sizes = jax.tree.map(lambda size: jnp.maximum(size, rounding), sizes)
        return fit(rows, sizes, self.d)

    def _axes_to_coordinates(self, quadratic: Quadratic) -> jax.Array:
        """Return the matrix from steps along the axes to offsets in units of the widths."""
        return product(self.frame / self.widths()[:, None], quadratic.axes)

    def _trial(
        self, quadratic: Quadratic, center: jax.Array, noisy: jax.Array, space: Space
    ) -> _Trial:
        """Minimize the quadratic within the region and the bounds."""
        widths = self.widths()
        normals = self._axes_to_coordinates(quadratic)
        if space.lower is None:
            step, free_slope = quadratic.minimize(None, noisy)
            offset = widths * product(normals, step)
        else:
            # An infinite distance would make derivatives NaN.
            low = jnp.maximum(space.lower - center, -c.FARTHEST * widths)
            high = jnp.minimum(space.upper - center, c.FARTHEST * widths)
            bounds = LinearBounds(normals, low / widths, high / widths)
            step, free_slope = quadratic.minimize(bounds, noisy)
            offset = jnp.clip(widths * product(normals, step), low, high)
        decrease = quadratic.significant_decrease(product(self.inverse, offset))
        return _Trial(offset, jnp.where(self.has_slope(), decrease, 0), free_slope)

    def _aligned_frame(self, quadratic: Quadratic) -> tuple[jax.Array, jax.Array]:
        """Return the frame and its inverse, a step nearer to making the Hessian round."""
        stretch = jnp.exp(c.ALIGNMENT / self.d * quadratic.log_stretches())
        axes = quadratic.axes
        frame = product(self.frame, product(axes * stretch[None], axes.T))
        inverse = product(product(axes / stretch[None], axes.T), self.inverse)
        return frame, inverse

    def _effects(self, quadratic: Quadratic) -> jax.Array:
        """Return how much each coordinate changes the value over its width."""
        return quadratic.effects(self.inverse * self.widths()[None])

    def _idle_widening(self, quadratic: Quadratic, trial: _Trial, noisy: jax.Array) -> jax.Array:
        """Return the factor on each width, which is 1 unless it has next to no effect."""
        at_rest = noisy & (trial.decrease == 0)
        whole = trial.free_slope + jnp.mean(abs(quadratic.curvatures))
        idle = ~at_rest & (self._effects(quadratic) < c.IDLE * whole)
        return jnp.where(idle, c.IDLE_WIDENING, jnp.ones_like(self.step))

    def _width_limits(
        self, quadratic: Quadratic, center: jax.Array, noisy: jax.Array, domain: Domain
    ) -> jax.Array:
        """Return the limit of each width. It grows with a coordinate that is seen to matter."""
        error = jnp.maximum(quadratic.slope_error, quadratic.noise)
        matters = ~noisy | (self._effects(quadratic) > c.EVIDENT_EFFECT * error)
        travel = jnp.where(matters, c.REGION_TRAVEL * abs(center), 0)
        return c.WIDEST_REGION * self.reach * domain.limit_unit() + travel

    def _with_fit(self, found: Fit, quadratic: Quadratic, trial: _Trial) -> Model:
        """Return the model with all that follows from the fit, in the frame that it was made in."""
        errors = self.widths() * quadratic.minimizer_errors(self._axes_to_coordinates(quadratic))
        # The prior that the slope is small must not narrow the errors.
        prior = jnp.maximum(self.sizes.slope, found.sizes.slope) / found.unit
        data_share = jnp.maximum(1 - (quadratic.slope_error / prior) ** 2, c.MIN_DATA_SHARE)
        ridge = epsilon(errors) * np.eye(self.d, dtype=errors.dtype)
        return self._replace(
            window=self.window.reweighted(found.scores),
            sizes=found.sizes,
            level=self.level + found.value,
            gradient=found.gradient,
            hessian=found.hessian,
            blind=quadratic.covariance / jnp.trace(quadratic.covariance) + ridge,
            step=product(self.inverse, trial.offset),
            decrease=found.unit * trial.decrease,
            errors=errors * jax.lax.rsqrt(data_share),
        )

    def _in_frame(self, frame: jax.Array, inverse: jax.Array) -> Model:
        """Return the same quadratic and step in another frame."""
        change = product(self.inverse, frame)
        return self._replace(
            frame=frame,
            inverse=inverse,
            gradient=product(self.gradient, change),
            hessian=product(change.T, product(self.hessian, change)),
            step=product(inverse, product(self.frame, self.step)),
        )

    def _with_reach(self, hidden: jax.Array, at_limit: jax.Array, period: jax.Array) -> Model:
        """Let the region widen while noise hides slope and curvature, and so any misfit."""
        misfit = self.sizes.misfit * c.HIDDEN_FADE ** jnp.where(hidden, period, 0)
        lifting = jnp.where(at_limit, c.LIFTING * period, 0)
        growth = jnp.where(hidden, lifting, -c.SINKING * period)
        return self._replace(
            sizes=self.sizes._replace(misfit=misfit),
            reach=jnp.clip(self.reach * jnp.exp(growth / (self.d + 2)), 1, c.MAX_REACH),
        )


def _bounded(array: jax.Array, limit: float) -> jax.Array:
    """Return the array within ±`limit`, with 0 for NaN."""
    return jnp.clip(jnp.nan_to_num(array), -limit, limit)


def _row_lengths(matrix: jax.Array) -> jax.Array:
    """Return the length of each row, even where its square would overflow or vanish."""
    top = jnp.max(abs(matrix), axis=1)
    return top * jnp.linalg.norm(matrix / top[:, None], axis=1)


def _stretched(
    frame: jax.Array, inverse: jax.Array, factors: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return a frame and its inverse with each coordinate stretched."""
    frame = frame * factors[:, None]
    inverse = inverse / factors[None]
    # A step of Newton's method keeps rounding errors from adding up in the inverse.
    residual = np.eye(len(frame), dtype=frame.dtype) - product(inverse, frame)
    correction = jnp.where(jnp.sum(abs(residual)) < 1, product(residual, inverse), 0)
    return frame, inverse + correction
