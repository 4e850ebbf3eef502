"""A quadratic model of the latest observations, and the region in which it is trusted."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._auto import _constants as c
from spsa_jax._auto import _region
from spsa_jax._auto._fit import Fit, Sizes, features, fit, product, trust
from spsa_jax._auto._geometry import limit_widths, room
from spsa_jax._util._space import Space

# The window holds at least this many rows for each coefficient.
_LEAST_ROWS = 1.6


class Window(NamedTuple):
    """The latest observations, in a ring. Points are columns.

    Attributes:
      points, values: What was observed.
      references: With several probes, the point whose value was subtracted; else None.
      weights: 0 for an empty place, and less than 1 for an outlier.
      seen: The observations so far.
    """

    points: jax.Array
    references: jax.Array | None
    values: jax.Array
    weights: jax.Array
    seen: jax.Array

    def add(self, points: jax.Array, values: jax.Array, weights: jax.Array) -> Window:
        """Take in one observation, or the differences between those of one step."""
        size, references = len(self.values), None
        if self.references is not None:
            points, references, values = points[:-1], points[1:], values[:-1] - values[1:]
        count = min(len(values), size)
        places = (self.seen + np.arange(count, dtype=np.int32)) % size

        def put(old: jax.Array, new: jax.Array) -> jax.Array:
            if count == 1:
                here = (np.arange(size, dtype=np.int32) == places[0]).reshape(
                    *[1] * (old.ndim - 1), -1
                )
                return jnp.where(here, new[:1].T, old)
            return old.at[..., places].set(new[:count].T, unique_indices=True)

        points, references, values, weights = jax.tree.map(
            put, self[:4], (points, references, values, weights[: len(values)])
        )
        return Window(points, references, values, weights, self.seen + count)


class Model(NamedTuple):
    """The model around a centre θ, which is kept elsewhere. A point is θ + frame · z.

    Attributes:
      frame, inverse: The trust region ‖z‖ ≤ 1, and the inverse matrix.
      level, gradient, hessian: The quadratic in z.
      blind: The covariance of the gradient, up to a factor. Probes go where it is large.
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
        d, dtype = len(widths), widths.dtype
        p = (d + 1) * (d + 2) // 2
        size = int(max(min(c.WINDOW_WORK / p**2, c.LONGEST_WINDOW), _LEAST_ROWS * p))
        zeros, identity = lambda *shape: jnp.zeros(shape, dtype), jnp.eye(d, dtype=dtype)
        references = zeros(d, size) if paired else None
        window = Window(zeros(d, size), references, zeros(size), zeros(size), jnp.int32(0))
        return cls(
            window, Sizes(*zeros(4)), identity * widths[None], identity / widths[None], zeros(),
            zeros(d), zeros(d, d), identity, zeros(d), zeros(), zeros(d), zeros() + 1,
        )  # fmt: skip

    def widths(self) -> jax.Array:
        """Return the half-width of the region in each coordinate."""
        top = jnp.max(abs(self.frame), axis=1)
        return top * jnp.linalg.norm(self.frame / top[:, None], axis=1)

    def offset(self, xi: jax.Array, noisy: jax.Array) -> jax.Array:
        """Return a probe. Under noise lengths vary, which tells curvature and misfit from level."""
        z = product(self.blind, xi)
        length = jnp.mean(xi**2) ** jnp.where(noisy, math.sqrt(len(xi)) / 4, 0).astype(xi.dtype)
        return product(self.frame, z * jnp.maximum(length, c.NEAR) / jnp.linalg.norm(z))

    def locate(self, offsets: jax.Array) -> jax.Array:
        """Return the z of each row of offsets from the centre."""
        return jnp.clip(jnp.nan_to_num(product(offsets, self.inverse.T)), -c.FARTHEST, c.FARTHEST)

    def predict(self, z: jax.Array) -> jax.Array:
        """Return m(z) − m(0) for each row."""
        return jnp.sum(z * (self.gradient[None] + product(z, self.hessian) / 2), axis=1)

    def observe(self, center: jax.Array, points: jax.Array, values: jax.Array) -> Model:
        """Put observations in the window, weighed by how far off their prediction was."""
        z = self.locate(points - center[None])
        error, r2 = values - self.level - self.predict(z), jnp.sum(z**2, axis=1)
        if self.window.references is not None:
            error, r2 = error[:-1] - error[1:], jnp.maximum(r2[:-1], r2[1:])
        # Until the model has been determined, a surprise is no outlier.
        known = self.window.seen > 2 * len(center) + 2
        scores = jnp.where(known, error / jnp.where(known, self.sizes.at(r2), 1), 0)
        scores = jnp.clip(jnp.nan_to_num(scores), -c.FARTHEST, c.FARTHEST)
        weights = trust(scores / 2)  # A prediction errs by more than a fit does.
        return self._replace(window=self.window.add(points, values, weights))

    def resized(self, factor: jax.Array) -> Model:
        """Return the same model with its radius multiplied by `factor`."""
        noise, misfit, slope, anisotropy = self.sizes
        return self._replace(
            frame=self.frame * factor,
            inverse=self.inverse / factor,
            gradient=self.gradient * factor,
            hessian=self.hessian * factor**2,
            step=self.step / factor,
            sizes=Sizes(noise, misfit * factor**3, slope * factor, anisotropy * factor**2),
        )

    def _fit(self, center: jax.Array, level: jax.Array, noise: jax.Array, most: jax.Array) -> Fit:
        window, d, info = self.window, len(center), jnp.finfo(center.dtype)

        def located(points: jax.Array) -> tuple[jax.Array, jax.Array]:
            z = product(self.inverse, points - center[:, None])
            z = jnp.where(abs(z) < c.FARTHEST, z, c.FARTHEST)
            return features(z), jnp.sum(z**2, axis=0)

        (rows, r2), y = located(window.points), window.values
        if window.references is None:
            y = y - level
        else:
            others, others_r2 = located(window.references)
            rows, r2 = rows - others, jnp.maximum(r2, others_r2)
        weights = jnp.where(r2 < c.FARTHEST**2, window.weights, 0)

        # The first sizes are those of the first differences. No size falls below rounding.
        first = jnp.max(jnp.where(weights > 0, abs(y), 0))
        least = jnp.maximum(float(info.eps) * abs(level), float(info.tiny / info.eps))
        fresh = (self.sizes.slope <= 2 * least) | (window.seen <= d + 2)
        noise = jnp.where(
            fresh | (self.sizes.noise <= least), noise, jnp.minimum(self.sizes.noise, most)
        )
        misfit, slope, anisotropy = (jnp.where(fresh, first, size) for size in self.sizes[1:])
        sizes = noise, jnp.maximum(misfit, noise / c.RECENT**2), slope, anisotropy
        return fit(rows, r2, y, weights, Sizes(*(jnp.maximum(size, least) for size in sizes)), d)

    def refit(
        self,
        center: jax.Array,
        noise: tuple[Any, Any],
        period: jax.Array,
        scale: jax.Array,
        space: Space,
    ) -> Model:
        """Fit the window, find the next step, and bring the region nearer the Hessian's shape.

        Args:
          center: θ, where the objective is about `level`.
          noise: Its standard deviation as measured, 0 for none, and the most that it can be.
          period: The steps since the last fit, if there is noise.
        """
        level = self.level
        found, d, noisy = self._fit(center, level, *noise), len(center), noise[0] > 0
        eps, identity = float(jnp.finfo(center.dtype).eps), np.eye(d, dtype=center.dtype)
        # In units of the errors, and with eigenvalues kept apart for the sake of derivatives.
        gradient, hessian = found.gradient / found.unit, found.hessian / found.unit
        apart = eps * (1 + jnp.max(abs(hessian))) * (identity * np.arange(d)).astype(center.dtype)
        curvatures, axes = jnp.linalg.eigh(hessian + apart, symmetrize_input=False)
        linear = found.root[:, 1 : d + 1]
        covariance = product(linear.T, linear)
        slope_error = jnp.sqrt(jnp.trace(covariance) / d)
        curvature_error = jnp.linalg.norm(found.root[:, 2 * d + 2 :]) / d

        widths, walls = self.widths(), None
        normals = product(self.frame / widths[:, None], axes)
        if space.lower is not None:
            # An infinite distance would make derivatives NaN.
            far = c.FARTHEST * widths
            low, high = (jnp.clip(x - center, -far, far) for x in (space.lower, space.upper))
            walls = normals, low / widths, high / widths
        slopes = product(gradient, axes) + eps**2
        # Under noise, a slope that may be chance must not carry θ along a direction of no effect.
        chance = (
            noisy
            & (abs(slopes) < c.SIGNIFICANT * slope_error)
            & (curvatures < c.SIGNIFICANT * slope_error)
        )
        caution = jnp.where(chance, c.SIGNIFICANT**2 * slope_error, c.CAUTION * slope_error)
        along_axes, free = _region.minimize(jnp.maximum(curvatures, 0) + caution, slopes, walls)
        offset = widths * product(normals, along_axes)
        if space.lower is not None:
            offset = jnp.clip(offset, space.lower - center, space.upper - center)
        step = product(self.inverse, offset)
        decrease = -jnp.sum(step * (gradient + product(hessian, step) / 2))
        doubt = jnp.linalg.norm(product(found.root[:, 1:], features(step[:, None])[1:, 0]) + eps**2)
        worthwhile = decrease > jnp.maximum(doubt / 2, found.sizes.noise / found.unit)
        worthwhile &= self.window.seen > d + 1

        logs = jnp.log(abs(curvatures) + c.CAUTION * jnp.linalg.norm(free) + curvature_error)
        rate = (
            jnp.where(worthwhile | ~noisy, 1, jnp.minimum(c.RESTING * period, 1)) * c.ALIGNMENT / d
        )
        stretch = jnp.exp(rate * jnp.clip((jnp.mean(logs) - logs) / 2, -1, 1))
        frame = product(self.frame, product(axes * stretch[None], axes.T))
        wanted = self._replace(frame=frame).widths()
        # A coordinate with next to no effect at its width widens on its own.
        along = self.inverse * widths[None]
        effect = abs(product(gradient, along)) + abs(
            jnp.sum(along * product(hessian, along), axis=0)
        )
        idle = (worthwhile | ~noisy) & (
            effect < c.CAUTION**2 * (jnp.linalg.norm(free) + jnp.mean(abs(curvatures)))
        )
        # One that is seen to matter may have probes that grow with it.
        matters = effect > c.SIGNIFICANT**2 * jnp.maximum(
            slope_error, found.sizes.noise / found.unit
        )
        most = self.reach * room(scale, space) / c.FIRST_SHARE
        most += jnp.where(matters | ~noisy, c.FIRST_SHARE * abs(center), 0)
        allowed = (
            limit_widths(
                jnp.minimum(jnp.where(idle, c.AVERAGE_SPAN * wanted, wanted), most) * c.SHRINK,
                center,
                space,
            )
            / c.SHRINK
        )
        inverse = (
            product(product(axes / stretch[None], axes.T), self.inverse) * (wanted / allowed)[None]
        )
        frame = frame * (allowed / wanted)[:, None]
        # A step of Newton's method keeps rounding errors from adding up in the inverse.
        residual = identity - product(inverse, frame)
        inverse += jnp.where(jnp.sum(abs(residual)) < 1, product(residual, inverse), 0)

        # Where noise hides slope and curvature alike, it hides no misfit either: probes may widen.
        bowl = abs(jnp.mean(curvatures)) / jnp.linalg.norm(found.root[:, d + 1])
        signal = jnp.maximum(
            jnp.linalg.norm(gradient + eps**2) / (slope_error * math.sqrt(d)), bowl
        )
        blinded = noisy & (signal < 2) & (self.window.seen > c.RECENT)
        sizes = found.sizes._replace(
            misfit=found.sizes.misfit * jnp.where(blinded, c.SHRINK**period, 1)
        )
        capped = (blinded & jnp.any(wanted >= c.SHRINK * most)).astype(level.dtype)
        reach = self.reach * jnp.exp(capped * period * c.RESTING * c.RESIZING / (d + 2))

        # The minimizer's covariance is H⁻¹ Cov(g) H⁻¹.
        convex = curvatures[0] > curvature_error
        response = product(normals / jnp.where(convex, curvatures, 1)[None], axes.T)
        errors = widths * jnp.sqrt(jnp.sum(product(response, covariance) * response, axis=1))
        # The prior that the slope is small must not narrow the errors.
        from_data = 1 - (slope_error * found.unit / jnp.maximum(self.sizes.slope, sizes.slope)) ** 2
        errors = errors * jax.lax.rsqrt(jnp.maximum(from_data, c.CAUTION))
        change = product(self.inverse, frame)
        weights = jnp.where(self.window.weights > 0, jnp.maximum(trust(found.scores), eps**2), 0)
        return Model(
            window=self.window._replace(weights=weights),
            sizes=sizes,
            frame=frame,
            inverse=inverse,
            level=level + found.value,
            gradient=product(found.gradient, change),
            hessian=product(change.T, product(found.hessian, change)),
            blind=covariance / jnp.trace(covariance) + eps * identity,
            step=product(inverse, offset),
            decrease=jnp.where(worthwhile, found.unit * decrease, 0),
            errors=jnp.where(convex, errors, 0),
            reach=jnp.minimum(reach, c.FARTHEST),
        )
