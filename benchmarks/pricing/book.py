"""Books of trades that each have their own dates, from a new process and on the next day.

Run `python -m benchmarks book asians` for 1,000 seasoned Asians beside QuantLib at equal error, and
`python -m benchmarks book mixed` for 10,000 trades of four kinds with delta and vega. There is no
compilation cache. `python -m benchmarks book notes` prices fifty autocallables of 1 to 4 assets
with their deltas, and `counts` one schedule with fixed counts.
"""

import resource
import subprocess
import sys
import time
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxqmc as jq
from benchmarks.common import once, print_table, rms

RATE, ATOL, SAMPLE = 0.04, 5e-4, 24
KEY = jax.random.key(0)
COMPILES: list[str] = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: COMPILES.append(event) if "backend_compile" in event else None
)


class Terms(NamedTuple):
    """`days` are those from the first morning to each fixing that is still to come."""

    spot: float
    strike: float
    vol: float
    kind: str
    days: np.ndarray
    past: list[float]

    def after(self, days: int) -> "Terms":
        made = [self.spot] * int(np.sum(self.days <= days))
        return self._replace(days=self.days[self.days > days] - days, past=self.past + made)

    @property
    def model(self) -> jq.BlackScholes:
        return jq.BlackScholes(self.spot, RATE, self.vol)

    def asian(self) -> jq.Asian:
        dates = self.days / 365
        return jq.Asian(self.strike, dates[-1], dates, past_fixings=self.past, kind=self.kind)

    def contract(self, index: int) -> Any:
        dates = self.days / 365
        european = jq.European(self.strike, dates[-1], kind=self.kind)
        if index % 4 == 2:
            knock, share = ("down-out", 0.8) if self.kind == "call" else ("up-out", 1.2)
            return jq.Barrier(european, share * self.spot, knock, dates)
        if index % 4 == 3:
            return jq.Lookback(self.strike, dates[-1], dates, kind=self.kind)
        return self.asian() if index % 4 else european


def draw(count: int) -> list[Terms]:
    """6 to 24 roughly monthly dates to come, and up to 6 that have passed."""
    rng = np.random.default_rng(0)

    def one() -> Terms:
        spot, gaps = rng.uniform(90, 110), rng.integers(27, 35, rng.integers(6, 25))
        days = np.cumsum(gaps) - rng.integers(0, 27)
        past = (spot * rng.uniform(0.9, 1.1, rng.integers(0, 7))).tolist()
        kind = str(rng.choice(["call", "put"]))
        return Terms(spot, spot * rng.uniform(0.9, 1.1), rng.uniform(0.15, 0.4), kind, days, past)

    return [one() for _ in range(count)]


def quantlib(terms: Terms, paths: int) -> float:
    """Sobol' points, the Brownian bridge and the geometric control variate.

    Past fixings are moved into the strike, since its control suits a fresh average best.
    """
    import QuantLib as ql

    today, basis = ql.Date(22, 12, 2026), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    dividends, rates = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, basis)) for r in (0.0, RATE)
    )
    vols = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), terms.vol, basis)
    )
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(terms.spot)), dividends, rates, vols
    )
    dates, count = [today + int(day) for day in terms.days], len(terms.days) + len(terms.past)
    share, strike = len(dates) / count, (count * terms.strike - sum(terms.past)) / len(dates)
    payoff = ql.PlainVanillaPayoff(
        ql.Option.Call if terms.kind == "call" else ql.Option.Put, strike
    )
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0.0, 0, dates, payoff, ql.EuropeanExercise(dates[-1])
    )
    settings = {"brownianBridge": True, "controlVariate": True, "requiredSamples": paths, "seed": 1}
    option.setPricingEngine(ql.MCDiscreteArithmeticAPEngine(process, "lowdiscrepancy", **settings))
    return share * option.NPV()


def asians(count: int = 1000) -> None:
    book, rows = draw(count), []

    def priced(book: list[Terms], atol: float = ATOL, key: jax.Array = KEY) -> np.ndarray:
        estimates = jq.price_book([(t.model, t.asian()) for t in book], key=key, atol=atol)
        assert all(each.converged for each in estimates)
        return np.array([each.value for each in estimates])

    for name, terms in [("first day", book), ("next day", [each.after(1) for each in book])]:
        before = len(COMPILES)
        seconds, _ = once(lambda terms=terms: priced(terms))
        seconds += 0.0 if rows else start_up()
        rows.append((name, seconds, len(COMPILES) - before))
    truth = priced(book[:SAMPLE], ATOL / 100, jax.random.key(1000))
    ours = rms([priced(book[:SAMPLE], key=jax.random.key(k)) - truth for k in range(8)], 0.0)

    runs = []
    for paths in 2 ** np.arange(11, 21) - 1:
        seconds, values = once(lambda n=int(paths): [quantlib(t, n) for t in book[:SAMPLE]])
        runs.append((paths, rms(values - truth, 0.0), seconds * count / SAMPLE))
        if runs[-1][1] <= ours:
            break
    print_table(["QuantLib's paths", "RMS error", f"seconds for {count}"], runs)
    _, errors, times = np.log(runs[::-1]).T
    at_atol, at_ours = (np.exp(np.interp(np.log(e), errors, times)) for e in (ATOL, ours))
    print(f"\nOur RMS error is {ours:.1e}. QuantLib takes {at_ours:.0f} s for that, and")
    print(f"{at_atol:.0f} s for an RMS error of {ATOL}, both from {SAMPLE} of the trades.")
    header = ["jaxqmc", "seconds", "compiles", "times sooner: at our error", "at the tolerance"]
    print_table(header, [(*row, at_ours / row[1], at_atol / row[1]) for row in rows])


def start_up() -> float:
    """The seconds that a new process takes to import the library."""
    return once(lambda: subprocess.run([sys.executable, "-c", "import jaxqmc"], check=True))[0]


def mixed(count: int = 10_000) -> None:
    book = draw(count)

    def run(size: int) -> tuple[int, float, float, int, float]:
        before, started = len(COMPILES), time.perf_counter()
        trades = [(terms.model, terms.contract(index)) for index, terms in enumerate(book[:size])]
        results = jq.greeks_book(trades, key=KEY, only=["delta", "vega"], atol=0.02)
        seconds = time.perf_counter() - started
        assert all(each.price.converged and each.vega.converged for each in results)
        gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        return size, seconds, 1e3 * seconds / size, len(COMPILES) - before, gigabytes

    header = ["trades", "seconds", "ms a trade", "compiles", "peak GB"]
    print_table(header, map(run, (count // 100, count // 10, count)))


def notes(count: int = 50) -> None:
    from benchmarks.contracts.note import unit

    rng, trades = np.random.default_rng(0), []
    for _ in range(count):
        assets, dates = rng.integers(1, 5), rng.choice([4, 6, 8, 12, 20, 24, 36])
        spots, vols = rng.uniform(85, 110, assets), rng.uniform(0.18, 0.35, assets)
        terms = {"coupon": 8 / dates, "coupon_level": 0.7, "memory": True, "knock_in": 0.6}
        times = np.linspace(0, rng.uniform(1, 3), dates + 1)[1:]
        note = jq.trades.autocallable(times, np.full(assets, 100.0), **terms)
        trades.append((jq.BlackScholes(spots, RATE, vols, correlation=0.5), note))
    seconds, book = once(lambda: jq.greeks_book(trades, key=KEY, only=["delta"], atol=0.1))
    assert all(each.delta.converged for each in book)
    print_table(
        ["notes", "seconds", "units", "compiles"],
        [(count, seconds, seconds / unit(), len(COMPILES))],
    )


def counts(count: int = 10_000) -> None:
    trades = [(terms.model, jq.Asian(terms.strike, 1.0, 52)) for terms in draw(count)]

    def run(size: int) -> tuple[int, float]:
        method, only = jq.SingleLevel(32, replicates=4), ["delta", "vega"]
        return size, once(lambda: jq.greeks_book(trades[:size], method, key=KEY, only=only))[0]

    print_table(["trades", "seconds"], map(run, (16, count)))


if __name__ == "__main__":
    name, *size = sys.argv[1:] or ["asians"]
    {"asians": asians, "mixed": mixed, "counts": counts, "notes": notes}[name](*map(int, size))
