"""One rule for each kind of kink. Importing a module registers its rules."""

# Matrices come first, since their kinks are spelt with those of vectors.
from . import _spectra  # isort: skip
from . import _entrywise, _guards, _norms, _order

__all__ = ["_entrywise", "_guards", "_norms", "_order", "_spectra"]
