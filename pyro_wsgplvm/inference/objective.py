"""Where the first release had ``FitError``. Programs that import it from here keep working."""

from pyro_wsgplvm.inference.optimisation.objective import FitError

__all__ = ["FitError"]
