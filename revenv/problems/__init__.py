"""The problems: each environment's parameters and dynamics. `env.unwrapped.problem` is one."""

from revenv._problem import Problem
from revenv.problems._isoelastic import IsoelasticPricing, NewsvendorPricing
from revenv.problems._nested_fares import NestedFares
from revenv.problems._network import NetworkPricing, NetworkPricingSmall
from revenv.problems._overselling import Overselling, OversellingPeriodic
from revenv.problems._perishables import Perishables
from revenv.problems._segment_allocation import SegmentAllocation

__all__ = [
    "IsoelasticPricing",
    "NestedFares",
    "NetworkPricing",
    "NetworkPricingSmall",
    "NewsvendorPricing",
    "Overselling",
    "OversellingPeriodic",
    "Perishables",
    "Problem",
    "SegmentAllocation",
]
