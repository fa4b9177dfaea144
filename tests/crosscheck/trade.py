"""Trades as plain data, which the library and the oracle each read in their own way."""

from typing import NamedTuple

import numpy as np

AMOUNTS = ("spot", "mean", "pivot", "strike", "level", "cash", "rebate", "extremum", "past_fixings")
WRAPPED = ("model", "local_vol_model")  # The fields in which a model holds one other.

# The models that are a user's class, or that take a user's function.
USERS_MODELS = (
    *("SDE", "LocalVol", "SquareRoot", "SpikedVol", "LognormalVol", "SteppedLognormalVol"),
    *("Crash", "DriftlessCrash", "CrashingBlackScholes", "CrashingMerton"),
)


class Spec:
    """A constructor's name and keywords. Floats and arrays may be traced; the rest is structure."""

    def __init__(self, name, /, **fields):
        self.name, self.fields = name, fields

    def __getattr__(self, field):
        try:
            return vars(self)["fields"][field]
        except KeyError:
            raise AttributeError(field) from None

    def __repr__(self):
        fields = (
            f"{field}={value.tolist() if isinstance(value, np.ndarray) else value!r}"
            for field, value in self.fields.items()
        )
        return f"{self.name}({', '.join(fields)})"

    def get(self, field, default=None):
        return self.fields.get(field, default)

    def replace(self, **changes):
        return Spec(self.name, **self.fields | changes)


class Trade(NamedTuple):
    model: Spec
    contract: Spec

    def __str__(self):
        return f"{self.model}, {self.contract}"

    @property
    def layers(self):
        """The barriers from the outside in, and then the option."""
        layers = [self.contract]
        while layers[-1].name == "Barrier":
            layers.append(layers[-1].option)
        return layers

    @property
    def option(self):
        return self.layers[-1]

    @property
    def schedules(self):
        fields = ("fixings", "strike_fixings", "monitoring", "exercise")
        return [each.get(field) for each in self.layers for field in fields if each.get(field)]

    @property
    def dates(self):
        """Every date on a schedule, and the maturity."""
        maturity = self.option.maturity
        listed = [dates_of(each, maturity) for each in self.schedules if each != "continuous"]
        return np.unique(np.concatenate([*listed, [maturity]]).round(12))

    @property
    def size(self):
        """The amount of money that errors are measured against."""
        return float(np.max(spots_of(self.model)))

    @property
    def base(self):
        """The first asset's model, inside any wrappers. Greeks are read for that asset."""
        return bases_of(self.model)[0]

    @property
    def is_users_code(self):
        own_model = any(each.name in USERS_MODELS for each in bases_of(self.model))
        return own_model or self.option.name in ("Payoff", "Script")

    def with_model(self, **changes):
        model = with_bases(self.model, lambda x: x.replace(**changes) if x is self.base else x)
        return self._replace(model=model)

    def with_contract(self, **changes):
        return self._replace(contract=self.contract.replace(**changes))

    def with_option(self, **changes):
        contract = self.option.replace(**changes)
        for barrier in reversed(self.layers[:-1]):
            contract = barrier.replace(option=contract)
        return self._replace(contract=contract)

    def scaled(self, factor):
        """The same trade in another currency."""

        def scale(spec):
            amounts = {f: spec.get(f) * factor for f in AMOUNTS if spec.get(f) is not None}
            if spec.name == "Barrier":
                amounts["option"] = scale(spec.option)
            if isinstance(paid := spec.get("dividend"), Spec) and "amounts" in paid.fields:
                amounts["dividend"] = paid.replace(amounts=paid.amounts * factor)
            if spec.name == "CIR":
                amounts["vol"] = spec.vol * factor**0.5
            return spec.replace(**amounts)

        return Trade(with_bases(self.model, scale), scale(self.contract))


def parts_of(model):
    """The models directly inside it."""
    return model.get("models") or [model.get(field) for field in WRAPPED if field in model.fields]


def layers_of(model):
    """It and all the models within it."""
    return [model, *(layer for part in parts_of(model) for layer in layers_of(part))]


def bases_of(model):
    """The innermost models, in the order of the assets."""
    return [each for each in layers_of(model) if not parts_of(each)]


def with_bases(model, change):
    if model.name == "Joint":
        return model.replace(models=[with_bases(each, change) for each in model.models])
    inner = {f: with_bases(model.get(f), change) for f in WRAPPED if f in model.fields}
    return model.replace(**inner) if inner else change(model)


def spots_of(model):
    return np.hstack([each.spot for each in bases_of(model)])


def rate_of(model):
    """The curve on which it discounts."""
    return next(each.rate for each in layers_of(model) if "rate" in each.fields)


def dates_of(schedule, maturity):
    if isinstance(schedule, int):
        return maturity * np.arange(1, schedule + 1) / schedule
    return np.array(schedule)


def payments_of(script):
    """When each date's cash is paid, or None if that is on the date."""
    if script.get("pays_late"):
        return script.maturity + 0.1 * dates_of(script.fixings, script.maturity)
    return script.get("payments")


def rows_of(dates, times):
    """Where each of the dates is among the times."""
    return np.abs(np.subtract.outer(dates, times)).argmin(axis=-1)
