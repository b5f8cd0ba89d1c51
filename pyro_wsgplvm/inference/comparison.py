"""Where the first release had ``Comparison``. Programs that import it from here keep working."""

from pyro_wsgplvm.inference.optimisation.comparison import Comparison, compare_inference

__all__ = ["Comparison", "compare_inference"]
