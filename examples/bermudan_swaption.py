"""A Bermudan swaption under Hull and White's short rate, from a model, a script and a right."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxqmc as jq


class ShortRate(jq.MarkovModel):
    """The short rate is `rate` + x + a drift that fits the flat curve, with dx = -a x dt + vol dW.

    Contracts see the short rate as their price. `spot` is not used.
    """

    reversion: float
    vol: jax.Array  # One for each period between the breaks.
    breaks: jax.Array
    factors = 2
    schemes = ("exact",)

    def span(self, time: jax.Array) -> jax.Array:
        """How far a unit of x moves its own integral over this time."""
        return -jnp.expm1(-self.reversion * time) / self.reversion

    def covariances(self, start: jax.Array, end: jax.Array) -> jax.Array:
        """The variance of x, its covariance with its integral, and the integral's variance."""
        left = end - jnp.hstack([start, jnp.clip(self.breaks, start, end), end])
        a, span = self.reversion, self.span(left)
        of_integral = (left - span - a * span**2 / 2) / a**2
        at_unit_vol = jnp.stack([self.span(2 * left) / 2, span**2 / 2, of_integral])
        return -jnp.diff(at_unit_vol) @ self.vol**2

    def initial_state(self) -> tuple[float, float]:
        return 0.0, 0.0  # x and its integral.

    def step(self, state: tuple, t: jax.Array, dt: jax.Array, normals: jax.Array) -> tuple:
        (x, integral), (of_x, shared, of_integral) = state, self.covariances(t, t + dt)
        move, slope = of_x**0.5 * normals[1], shared / of_x
        own = jnp.maximum(of_integral - slope * shared, 0) ** 0.5 * normals[0]
        after = x * jnp.exp(-self.reversion * dt) + move
        return after, integral + x * self.span(dt) + slope * move + own

    def prices(self, state: tuple, t: jax.Array) -> jax.Array:
        return self.rate + state[0] + self.covariances(0.0, t)[1]

    def log_discount(self, state: tuple, t: jax.Array) -> jax.Array:
        return -self.rate * t - state[1] - self.covariances(0.0, t)[2] / 2

    def bond(self, short_rate: jax.Array, t: jax.Array, maturity: jax.Array) -> jax.Array:
        """The value at t of 1 paid at the maturity."""
        span, variance = self.span(maturity - t), self.covariances(0.0, t)[0]
        excess = span * (short_rate - self.rate) + span**2 * variance / 2
        return jnp.exp(-self.rate * (maturity - t) - excess)


def lend_the_swap(owed: jax.Array, short_rate: jax.Array, terms: dict) -> tuple:
    """Pay the swap's value, and take it back with interest on the next date.

    The loan is worth nothing. A holder who cancels in between keeps the value, and so exercises.
    """
    model, t = terms["model"], terms["date"]
    swap = terms["flows"] @ model.bond(short_rate, t, terms["times"])
    return swap / model.bond(short_rate, t, terms["next"]), swap - owed, False


def swaption(
    model: ShortRate, exercise: np.ndarray, times: np.ndarray, coupon: float, notional: float
) -> jq.Cancellable:
    """The right to pay `coupon` a period against the floating rate, from `times[i]` on.

    The periods run between the `times`, and `exercise[i]` is the date for entering at `times[i]`.
    A negative notional receives the coupons.
    """
    flows = np.zeros((len(exercise) + 1, len(times)))  # The last date has no swap.
    for i in range(len(exercise)):
        flows[i, i], flows[i, i + 1 :], flows[i, -1] = 1, -coupon, -coupon - 1
    dates = np.append(exercise, times[-1])
    per_date = {"date": dates, "next": np.append(dates[1:], dates[-1]), "flows": notional * flows}
    terms = {"model": model, "times": times}
    script = jq.Script(lend_the_swap, dates, 0.0, terms=terms, per_date=per_date)
    return jq.Cancellable(script, exercise, amount=0.0, by="holder")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    model = ShortRate(1.0, 0.01, reversion=0.03, vol=np.array([0.01]), breaks=np.array([]))
    times = np.arange(2, 11) / 2  # A swap from year 1 to year 5, at 1.1% paid twice a year.
    trade = swaption(model, times[:-1], times, coupon=0.011 / 2, notional=100)
    estimate = jq.price(model, trade, key=jax.random.key(0))
    print("Bermudan  ", estimate)  # Quadrature gives 1.8893.
    print("its bounds", *estimate.bounds, sep="  ")
