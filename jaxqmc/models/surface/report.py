"""What a fit did to the quotes, as numbers, text and pictures."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import is_traced
from jaxqmc._core.display import pyplot
from jaxqmc._core.pytree import Module, static

_WORTH_SHOWING = 1e-3  # In vol.
_MOST_SHOWN = 20


class SurfaceFit(Module):
    """The arbitrage-free implied vols that a model has been fitted to, beside their quotes.

    A model's `fit()` returns it. Printing it lists the quotes that the fit has moved most.

    Attributes:
        expiries: The times in years, of shape (expiries,).
        strikes: Of shape (strikes,), or (expiries, strikes) if each expiry has its own.
        quotes: The quoted vols, shape (expiries, strikes).
        vols: The fitted implied vols, in the gaps too. NaN where an option is all but worthless.
        local_vols: The local vols just before each expiry, at each strike.
        stopped_early: Whether the fit ran out of rounds while it was still improving; None for
            traced quotes, where that cannot be known.

    >>> import jaxqmc as jq
    >>> fit = jq.LocalVol(100, 0.0, jq.VolSurface([1], [90, 110], [[0.22, 0.18]])).fit()
    >>> [round(vol, 3) for vol in fit.vols[0].tolist()]
    [0.22, 0.18]
    """

    expiries: Array
    strikes: Array
    quotes: Array
    vols: Array
    local_vols: Array
    stopped_early: bool | None = static(default=None, kw_only=True)

    @property
    def moves(self) -> Array:
        """The fitted vols less the quotes, with NaN in the gaps."""
        return jnp.subtract(self.vols, self.quotes)

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        sizes = abs(np.asarray(self.vols) - np.asarray(self.quotes))
        moved = np.argwhere(sizes > _WORTH_SHOWING).tolist()
        moved.sort(key=lambda at: -sizes[tuple(at)])
        quoted, fitted = np.isfinite(self.quotes).sum(), np.isfinite(sizes).sum()
        rms = np.sqrt(np.nansum(sizes**2) / max(fitted, 1))
        lines = [f"{fitted} quotes are fitted to {1e4 * rms:.1f} bp of vol, RMS."]
        if self.stopped_early:
            lines.append("The fit stopped early; use more smoothing, or drop the worst quotes.")
        if fitted < quoted:
            lines.append(f"{quoted - fitted} more are too far from the money to count.")
        if moved:
            lines.append(f"{len(moved)} moved by over {1e4 * _WORTH_SHOWING:g} bp; the most:")
            lines.append(f"{'expiry':>8} {'strike':>10} {'quote':>7} {'fitted':>7} {'bp':>6}")
        expiries, strikes, quotes, vols, _ = map(np.asarray, jax.tree.leaves(self))
        strikes = np.broadcast_to(strikes, vols.shape)
        for row, column in moved[:_MOST_SHOWN]:
            quote, vol = quotes[row, column], vols[row, column]
            place = f"{expiries[row]:8.4f} {strikes[row, column]:10.6g}"
            lines.append(f"{place} {quote:7.4f} {vol:7.4f} {1e4 * (vol - quote):+6.0f}")
        return "\n".join(lines)

    def plot(self, vega: Any = None) -> Any:
        """Draw the smiles and the local vols, and return the matplotlib figure.

        Pass `greeks(...).vega` to add a map of the sensitivity to each quote.
        """
        plt, count = pyplot(), 2 if vega is None else 3
        figure, axes = plt.subplots(1, count, figsize=(4.5 * count, 3.8), layout="constrained")
        labels = [f"{expiry:.3g}" for expiry in np.asarray(self.expiries)]
        strikes = np.broadcast_to(self.strikes, self.vols.shape)
        for row, colour in enumerate(plt.get_cmap("viridis")(np.linspace(0, 0.9, len(labels)))):
            axes[0].plot(strikes[row], self.vols[row], color=colour, label=labels[row])
            axes[0].plot(strikes[row], self.quotes[row], ".", color=colour)
            axes[1].plot(strikes[row], self.local_vols[row], color=colour)
        axes[0].set(title="Implied vols, and their quotes", xlabel="strike")
        axes[0].legend(title="expiry", fontsize="x-small", ncols=2)
        axes[1].set(title="Local vols", xlabel="price")
        if vega is not None:
            values = np.asarray(getattr(vega, "value", vega))
            rows, most = range(len(labels)), abs(values).max()
            for row in rows:  # Each expiry may have strikes of its own.
                places, first = np.unique(strikes[row], return_index=True)
                band = row + np.array([-0.25, 0.25]), np.tile(values[row, first], (2, 1))
                cells = axes[2].pcolormesh(places, *band, cmap="RdBu", vmin=-most, vmax=most)
            axes[2].set(
                title="Vega", xlabel="strike", ylabel="expiry", yticks=rows, yticklabels=labels
            )
            figure.colorbar(cells)
        return figure
