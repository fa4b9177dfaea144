"""What should agree. Each check maps names to the library's reading and the expected one.

It may leave out the names that an earlier attempt has `settled`.
"""

import functools

import numpy as np

from . import oracle
from .oracle.bumps import vol_of
from .oracle.exercise import POLICY_LOSS, bermudan_put
from .oracle.paths import integral
from .reading import Reading
from .sharpening import refined, repeated
from .trade import rate_of
from .twists import TWISTS


def against_oracle(library, trade, attempt, settled, what="price"):
    readings = library.read(trade, attempt, what)
    readings = {name: each for name, each in readings.items() if name not in settled}
    if trade.base.name in ("SDE", "LocalVol") or vol_of(trade.base) == 0:
        readings.pop("vega", None)  # Their vol only scales a function, and 0 cannot be bumped down.
    answered = [name for name, each in readings.items() if each.converged and each.is_finite]
    expected = _expected(trade, answered, attempt, library.seed)
    expected = refined(trade, attempt, library.seed, readings, expected)
    readings = repeated(library, trade, attempt, what, readings, expected)
    return {name: (each, expected.get(name, Reading(np.nan))) for name, each in readings.items()}


def idioms(library, trade, attempt, settled):
    """Each idiom against the oracle, and against the plainest, which is often the keener test."""
    first, *others = TWISTS[library.choice.twist].idioms
    quantities, found = ("price", *library.greeks), {}
    is_open = {
        x for x in quantities for formula in (first, *others) if f"{x}, {formula}" not in settled
    }
    is_open |= {x for x in quantities for formula in others if _twin(x, formula) not in settled}
    plainest = against_oracle(library, trade, attempt, set(quantities) - is_open, "greeks")
    for formula in (first, *others):
        written = trade.with_contract(formula=formula)
        readings = library.read(written, attempt, "greeks")
        expected = {x: pair[1] for x, pair in plainest.items() if pair[1].is_finite}
        expected |= _expected(
            trade, [x for x in plainest if x not in expected], attempt, library.seed
        )
        readings = repeated(library, written, attempt, "greeks", readings, expected)
        for x, (plain, _) in plainest.items():
            found[f"{x}, {formula}"] = readings[x], expected[x]
            if formula != first and plain.is_finite:
                found[_twin(x, formula)] = readings[x], plain
    return found


def changed(library, trade, attempt, settled):
    """A second trade, whose function is the first one's or compares equal to it."""
    is_global = trade.contract.held_in == "global"
    change = {"strike": 1.2 * trade.contract.strike} if is_global else {"formula": "put"}
    second = against_oracle(library, trade.with_contract(**change), attempt, ())
    return {"price, of the second trade": second["price"]}


def warns(library, trade, attempt, settled):
    return {"a warning": (Reading(float(library.objects_to(trade, attempt))), Reading(1.0))}


def scaling(library, trade, attempt, settled):
    factor = 1e3 if library.seed % 2 else 1e-2
    price = library.price if library.choice.method == "tolerance" else library.price_on_grid
    scaled = price(trade.scaled(factor), attempt) * (1 / factor)
    return {"scaling": (scaled, price(trade, attempt))}


def parity(library, trade, attempt, settled):
    if trade.contract.name == "Barrier":
        return {"in-out parity": _in_and_out(library, trade.with_contract(rebate=0.0), attempt)}
    discount = Reading(float(np.exp(-integral(rate_of(trade.model), trade.option.maturity))))

    def price(kind, **terms):
        return library.price(trade.with_option(kind=kind, **terms), attempt)

    if trade.contract.name == "Digital":
        both = price("call", pays="cash") + price("put", pays="cash")
        return {"put-call parity": (both, discount * trade.option.cash)}
    # A call less a put is a forward. Between two strikes, even its unknown mean cancels.
    strike, gap = trade.option.strike or trade.size, 0.2 * trade.size
    low, high = (price("call", strike=k) - price("put", strike=k) for k in (strike, strike + gap))
    return {"put-call parity": (low - high, discount * gap)}


def as_payoff(library, trade, attempt, settled):
    if trade.contract.name == "Barrier":
        trade = trade.with_contract(rebate=0.0)  # A Payoff cannot pay at the hit.
    written = library.read(trade, attempt, "as-payoff")["price"]
    return {"as a Payoff": (written, library.price(trade, attempt))}


def eager(library, trade, attempt, settled):
    plain = library.but(call="eager").price(trade, attempt)
    return {"jit against eager": (library.price(trade, attempt), plain)}


def telescope(library, trade, attempt, settled):
    finest = library.but(method="one-level").price_on_grid(trade, attempt)
    return {"telescoping": (library.price_on_grid(trade, attempt), finest)}


def checks_for(check, regime):
    if check in ("idioms", "warns"):
        return [idioms if check == "idioms" else warns]
    if check in ("price", "greeks", "grad", "integral"):
        return [functools.partial(against_oracle, what=check)]
    if check == "as-payoff" and regime != "ordinary":  # Each such Payoff compiles anew.
        return [against_oracle]
    identities = {
        "changed": changed,
        "scaling": scaling,
        "parity": parity,
        "as-payoff": as_payoff,
        "eager": eager,
        "telescope": telescope,
    }
    return [against_oracle, identities[check]]


def _twin(quantity, formula):
    return f"{quantity}, {formula} against the plainest"


def _expected(trade, quantities, attempt, seed):
    if not quantities:
        return {}
    if trade.option.name != "American":
        return oracle.measure(trade, quantities, attempt, seed)
    low = bermudan_put(trade.model, trade.option.strike, trade.dates)
    return {"price": low + Reading(POLICY_LOSS * trade.size, bias=POLICY_LOSS * trade.size)}


def _in_and_out(library, trade, attempt):
    side = trade.contract.knock.split("-")[0]
    knock_in, knock_out = (
        library.price(trade.with_contract(knock=f"{side}-{effect}"), attempt)
        for effect in ("in", "out")
    )
    plain = library.price(trade._replace(contract=trade.contract.option), attempt)
    return knock_in + knock_out, plain
