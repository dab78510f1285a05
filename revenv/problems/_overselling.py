"""Modarres and Bolandifar, "Integration of dynamic pricing and overselling with opportunistic
cancellation": models OS1 and OS2."""

import math
from functools import cached_property
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field, PlainValidator

from revenv import _noise
from revenv._compile import Array, inlined
from revenv._distributions import distribution, one_or_many, per_period
from revenv._errors import InputError, check_memory, show
from revenv._fields import Count, Flag, Number, broadcast, numbers
from revenv._layout import Entry, Layout
from revenv._problem import Problem, Transition

_MOST_ARRIVALS = 1e6  # In one period of OS2, which serves its customers one by one.
_PERIODS = "T: the number of pricing periods, of equal length."


class Constants(NamedTuple):
    prices: Array  # [price]
    arrivals: Array  # [period] expected arrivals
    affords: Array  # [period, price] chance of affording it; the standby price comes last
    standby_price: float
    refund: float  # What a bumped customer gets.
    standby_acceptance: float
    standby_limit: int
    standby_choices: int


@inlined
def _settle(
    constants: Constants,
    state: Array,
    price: float,
    full_sales: float,
    standby_sales: float,
    next_state: Array,
    report: Array,
) -> tuple[float, bool]:
    periods_left, stock, orders = state[0] - 1.0, state[1] - full_sales, state[2] + standby_sales
    done = periods_left == 0.0 or stock == 0.0
    bumped = max(orders - stock, 0.0) if done else 0.0
    refunds = bumped * constants.refund
    next_state[0], next_state[1], next_state[2] = periods_left, stock, orders
    report[0], report[1], report[2] = price, full_sales, standby_sales
    report[3], report[4] = bumped, refunds
    return full_sales * price + standby_sales * constants.standby_price - refunds, done


@inlined
def _one_arrival(
    constants: Constants, state: Array, action: int, noise: Array, next_state: Array, report: Array
) -> tuple[float, bool]:
    """Noise: the customer's rank by reservation price, if one comes; and their patience."""
    period = len(constants.arrivals) - int(state[0])
    controlled = constants.standby_choices - 1  # 0 or 1, so the action splits by a shift.
    choice, is_open = action >> controlled, (action & 1) >= controlled
    arrival, in_stock = constants.arrivals[period], state[1] > 0.0
    full = in_stock & (noise[0] < arrival * constants.affords[period, choice])
    standby = in_stock & (not full) & (noise[0] < arrival * constants.affords[period, -1])
    standby &= is_open & (noise[1] < constants.standby_acceptance)
    standby &= state[2] < constants.standby_limit
    price = constants.prices[choice]
    return _settle(constants, state, price, 1.0 * full, 1.0 * standby, next_state, report)


@inlined
def _poisson_arrivals(
    constants: Constants, state: Array, action: int, noise: Array, next_state: Array, report: Array
) -> tuple[float, bool]:
    """Noise: the number of customers, and the key that fixes their traits and their order."""
    period = len(constants.arrivals) - int(state[0])
    choice, limit = divmod(action, constants.standby_choices)
    stock, limit = int(state[1]), min(limit, constants.standby_limit - int(state[2]))
    full_sales = standby_sales = 0
    for customer in range(int(noise[0])):
        if full_sales == stock:
            break
        traits = _noise.random_bits(noise[1], customer)
        rank = float(np.int64(traits >> np.uint64(32))) / 2.0**32
        patience = float(np.int64(traits & np.uint64(2**32 - 1))) / 2.0**32
        full = rank < constants.affords[period, choice]
        waits = (rank < constants.affords[period, -1]) & (patience < constants.standby_acceptance)
        full_sales += full
        standby_sales += waits & (not full)
    price, standby = constants.prices[choice], float(min(standby_sales, limit))
    return _settle(constants, state, price, float(full_sales), standby, next_state, report)


class OversellingBase(Problem):
    capacity: Count = Field(10, ge=0, le=1_000_000, description="C: the units for sale.")
    standby_limit: Count = Field(
        5, ge=0, le=1_000_000, description="C': the most standby orders that may be held."
    )
    prices: Annotated[Any, numbers("a list of prices", 1)] = Field(
        tuple(range(11, 26)), description="S_p: the full prices to choose from."
    )
    standby_price: Number = Field(10, ge=0, description="p': the price of a standby order.")
    penalty: Number = Field(
        2, ge=0, description="r: what a bumped customer gets on top of their refund."
    )
    standby_acceptance: Number = Field(
        0.5,
        ge=0,
        le=1,
        description="alpha: the chance that a customer who affords only standby takes it.",
    )
    horizon: Number = Field(30, gt=0, description="The length of the sale, in days.")
    periods: Count = Field(120, ge=1, le=1_000_000, description=_PERIODS)
    reservation_price: Annotated[Any, PlainValidator(lambda v: one_or_many(v, distribution))] = (
        Field(
            {"name": "uniform", "loc": 0, "scale": 30},
            description="F_t: what customers would pay. One distribution, or one per period.",
        )
    )
    arrival_rate: (
        Annotated[Any, numbers("a number, or a list with one per period", 0, 1)] | None
    ) = Field(
        None,
        examples=[1.0],
        description="lambda_t: arrivals per day. A number, or one per period. "
        "By default, days left / 15.",
    )

    @cached_property
    def _constants(self) -> Constants:
        if self.standby_price > min(self.prices):
            raise InputError(
                f"standby_price={self.standby_price:g} is above the full price "
                f"{min(self.prices):g}. Lower standby_price, or raise the lowest of prices."
            )
        if len(set(self.prices)) < len(self.prices):
            raise InputError(f"prices={show(self.prices)} repeats a price. List each once.")
        size = 8.0 * self.periods * len(self.prices)
        check_memory("The table of periods by prices", size, "Use fewer of either.")
        arrivals = self._expected_arrivals()
        self._check_arrivals(arrivals.max())
        offers = np.array([*self.prices, self.standby_price])
        customers = per_period("reservation_price", self.reservation_price, self.periods)
        affords = {each: each.survival(offers) for each in set(customers)}
        return Constants(
            np.array(self.prices),
            arrivals,
            np.array([affords[each] for each in customers]),
            self.standby_price,
            self.standby_price + self.penalty,
            self.standby_acceptance,
            self.standby_limit,
            self._factors[1],
        )

    def _expected_arrivals(self) -> Array:
        length = self.horizon / self.periods
        if self.arrival_rate is None:  # A linear rate's integral is its midpoint times the length.
            return length * length * (np.arange(self.periods, 0, -1) - 0.5) / 15
        return length * broadcast("arrival_rate", self.arrival_rate, (self.periods,), "period")

    def _check_arrivals(self, busiest: float) -> None:
        if busiest > _MOST_ARRIVALS:
            raise InputError(
                f"arrival_rate and horizon give {busiest:,.0f} arrivals in a period, and the "
                f"limit is {_MOST_ARRIVALS:,.0f}. Use more periods."
            )

    def _entries(self) -> list[Entry]:
        return [
            Entry("periods_left", self.periods, self.periods, whole=True),
            Entry("stock", self.capacity, self.capacity, whole=True),
            Entry("standby_orders", self.standby_limit, whole=True),
        ]

    @cached_property
    def _report_layout(self) -> Layout:
        counts = ("full_sales", "standby_sales", "bumped")
        return Layout(dict.fromkeys(("price", *counts, "refunds"), ()), counts)

    def _room(self, states: Array) -> Array:
        return self.standby_limit - states[:, 2]

    def _combine(self, price: Array, name: str, standby: Array) -> Array:
        distances = np.abs(price[:, None] - self._constants.prices)
        if (distances.min(axis=1) > 1e-6 * price).any():  # Either may have been a float32.
            raise InputError(f"price={show(price[0])}: give one of prices={show(self.prices)}.")
        choices = self._factors[1]
        if not np.isin(standby, np.arange(choices)).all():
            raise InputError(f"{name}={show(standby[0])}: give a whole number, 0 to {choices - 1}.")
        return distances.argmin(axis=1) * choices + standby.astype(np.int64)


class Overselling(OversellingBase):
    """Set a price and open or close standby, with at most one customer in a period."""

    standby_control: Flag = Field(
        True, description="Whether the seller may close standby. If false, it is always open."
    )

    _transition: ClassVar[Transition] = _one_arrival

    def _check_arrivals(self, busiest: float) -> None:
        if busiest <= 1 + 1e-12:
            return
        if self.arrival_rate is None:  # Solve (horizon² - (horizon - length)²) / 30 = 1.
            longest = 30 / (self.horizon + math.sqrt(self.horizon**2 - 30))
        else:
            longest = 1 / np.max(self.arrival_rate)
        raise InputError(
            f"periods={self.periods} is too few: the busiest period expects {busiest:.4g} "
            f"arrivals, and at most 1 fits. Use at least {math.ceil(self.horizon / longest - 1e-9)}"
            " periods, or RevMgmt/OversellingPeriodic-v0."
        )

    @cached_property
    def _factors(self) -> tuple[int, ...]:
        return len(self.prices), 2 if self.standby_control else 1

    def _draw_noise(self, keys: Array, periods: Array) -> Array:
        return _noise.uniforms(keys, periods, 2)

    def _decode(self, states: Array, actions: Array) -> dict[str, Array]:
        choice, standby = np.divmod(actions, self._factors[1])
        is_open = (standby == 1) | (not self.standby_control)
        return {"price": self._constants.prices[choice], "standby_open": is_open}

    def _encode(self, states: Array, price: Array, standby_open: Array) -> Array:
        if self.standby_control:
            return self._combine(price, "standby_open", standby_open)
        if not (standby_open == 1).all():
            raise InputError("standby_open must be True while standby_control=False.")
        return self._combine(price, "standby_open", standby_open - 1)


class OversellingPeriodic(OversellingBase):
    """Set a price and a standby limit for a few long periods, each with Poisson arrivals."""

    periods: Count = Field(3, ge=1, le=1_000_000, description=_PERIODS)

    _transition: ClassVar[Transition] = _poisson_arrivals

    @cached_property
    def _factors(self) -> tuple[int, ...]:
        return len(self.prices), self.standby_limit + 1

    def _draw_noise(self, keys: Array, periods: Array) -> Array:
        return _noise.poisson_crowds(keys, periods, self._constants.arrivals)

    def _decode(self, states: Array, actions: Array) -> dict[str, Array]:
        choice, limit = np.divmod(actions, self._factors[1])
        return {"price": self._constants.prices[choice], "standby_limit": limit}

    def _encode(self, states: Array, price: Array, standby_limit: Array) -> Array:
        return self._combine(price, "standby_limit", standby_limit)
